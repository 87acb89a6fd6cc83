/* SMOVE across slots. Only the member travels, so the sets may be of any size.
 *
 * A watch on the source would fail whenever another member changed, and would miss the one change that
 * matters: a move of the same member back into it, which adds nothing. So each pair of a set and a member has
 * a marker, a key that never outlasts a transaction. A move watches its source's and touches its
 * destination's.
 */
#pragma once

#include "catalog/builtin.h"

/* For a request whose text is kept, and whose rights have been checked. */
handler smove_start;
