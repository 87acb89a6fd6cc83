/* --rate: a pace that all threads share. No I/O. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct rate {
    uint64_t keys_per_second; /* 0 for no limit */
    _Atomic int64_t booked_until_us;
};

/* Work that has had its turn can still be held up, and then comes at once. These two keep the work of all
 * threads to a tenth of a second's: how many threads may share the pace, and how many keys each may book. */
size_t rate_threads(const struct rate *rate, size_t most);
size_t rate_step(const struct rate *rate, size_t threads, size_t most);

/* Returns when the work on `keys` may begin. Time that went unused is not saved up for a burst. */
int64_t rate_book(struct rate *rate, size_t keys, int64_t now_us);
