/* Notices the keys that a scan brings twice, in fixed memory. No I/O.
 *
 * It remembers the hash of every key until it is full, and from then on a sample: the lower half of the
 * hashes, then the lowest quarter, and so on. A repeat in the sample tells how many went by outside it. */
#pragma once

#include "base/bytes.h"

struct repeats {
    uint64_t *cells; /* open addressing; 0 is an empty one */
    size_t cell_count, hash_count;
    unsigned halvings; /* of the sample. With 0, every repeat was caught */
    uint64_t caught;
    uint64_t estimated_missed;
};

/* `cell_count` is a power of two. Three quarters of the cells are used. */
void repeats_init(struct repeats *repeats, size_t cell_count);
void repeats_free(struct repeats *repeats);

/* Whether the key with this hash is known to have come before. */
bool repeats_catch(struct repeats *repeats, uint64_t hash);
