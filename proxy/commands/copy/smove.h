/* SMOVE across slots. Only the member travels, so the sets may be of any size.
 *
 *     WATCH the source's markers --> add to the destination --> remove from the source, if the watch holds
 *         --> look in the destination --> if the member is not seen there, put it back in the source
 *
 * Why its removal loses no member. While the member is in both sets, others can carry it from the destination
 * back to the source, by any commands and through any number of keys. Their last step then adds nothing, so
 * no watch need notice, and the removal takes the only copy. No check before the removal can rule that out,
 * so one follows it. Of all the removals of a member by such moves, take the last. Afterwards its move either
 * saw the member in the destination or added it to the source. So the member existed at a time when none of
 * these removals was still to come, and what a node does by itself, such as SMOVE or RENAME in one slot, is
 * atomic.
 *
 * The price is that a member which was consumed at once looks the same, and is put back too. A fault alone
 * loses nothing, since the destination is written first; it takes such a race and a fault before the member
 * is back.
 *
 * The markers keep races between moves across slots from getting that far, and cover RENAME, which cannot
 * look afterwards. Each such move watches its source before it writes, and its write fails the watch of any
 * move out of its destination. In a ring of them, the last to write thus stops the next, which keeps its
 * source. A RENAME watches the real key, which an SMOVE therefore changes even if it has the member. An SMOVE
 * cannot, since any other member's move would fail it. It watches two keys that never outlast a transaction:
 * one for the set and the member, which SMOVE touches, and one for the set, which RENAME touches.
 *
 * Nothing covers a RENAME across slots whose source is given, within its slot, a member that it still has.
 */
#pragma once

#include "catalog/builtin.h"

/* For a request whose text is kept, and whose rights have been checked. */
handler smove_start;
