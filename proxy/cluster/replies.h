/* Matches what arrives on a link to its calls. This is the one place that relies on "one command, one reply".
 *
 * Replies are framed, not parsed, and a call gets the next `replies` of them. Servers break that rule in
 * three known ways, and a call that can meet one says so:
 *
 *   - FRAMING_AUTH. A refused AUTH gets no reply while an earlier reply is unwritten (Redis 7.4 on, and
 *     Valkey 8). So the call begins with its AUTH, and is not written until the link owes nothing.
 *   - FRAMING_FENCED. A script, function or module can put line ends into an error, which then reads as
 *     several replies. So a fence follows the call. No byte is believed until the fence has shown where the
 *     call's replies end and they have been counted.
 *   - FRAMING_PUSHED. It is answered by pushes or by one error, so errors do not count among its replies.
 *
 * A reply that nothing asked for, or a count that cannot be explained, closes the link. */
#pragma once

#include "cluster/link.h"

/* Takes every whole reply in the link's inbox. It may close the link. */
void replies_take(struct link *link);
