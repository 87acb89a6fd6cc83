/* Two links that hear the same messages, each a little before or after the other. Finds a moment at which
 * neither is ahead, so that a subscriber can pass from one to the other and get each message once. No I/O.
 *
 * Messages have no numbers. But the sum of their hashes on one link, less that on the other, has the same
 * value whenever no message is between the two, and is otherwise unlikely to repeat. Among like messages,
 * though, a steady lag has a steady balance. So the last message before a run of steady samples is its
 * witness: if that comes again, one link may have been behind, and the run does not count. */
#pragma once

#include "base/bytes.h"

/* Zeroed to begin with. */
struct overlap {
    uint64_t balance, sampled_balance;
    uint64_t latest[2]; /* the hash of each link's last message */
    uint64_t witness;
    bool has_heard; /* since the last sample */
    unsigned steady_samples;
};

void overlap_hear(struct overlap *overlap, bool on_second_link, struct bytes message);

/* Takes a sample, and returns whether the links are level. Both nodes must have answered since the last one,
 * since a node that stalls leaves the balance steady too. */
bool overlap_sample(struct overlap *overlap);
