#include "respan-scan/rate.h"

#include "base/bytes.h"
#include "base/clock.h"

#include <stdatomic.h>

enum {
    STEPS_PER_SECOND = 50, /* at least, for an even pace */
    BURSTS_PER_SECOND = 10,
};

static size_t keys_per_share(const struct rate *rate, size_t shares_per_second, size_t most)
{
    uint64_t keys = MAX_OF(rate->keys_per_second / shares_per_second, 1);
    return rate->keys_per_second == 0 ? most : (size_t)MIN_OF(keys, most);
}

size_t rate_threads(const struct rate *rate, size_t most)
{
    return keys_per_share(rate, BURSTS_PER_SECOND, most);
}

size_t rate_step(const struct rate *rate, size_t threads, size_t most)
{
    return keys_per_share(rate, MAX_OF(STEPS_PER_SECOND, BURSTS_PER_SECOND * threads), most);
}

int64_t rate_book(struct rate *rate, size_t keys, int64_t now_us)
{
    if (rate->keys_per_second == 0)
        return now_us;
    int64_t cost_us = (int64_t)((keys * US_PER_S + rate->keys_per_second - 1) / rate->keys_per_second);
    int64_t booked_us = rate->booked_until_us;
    while (!atomic_compare_exchange_weak(&rate->booked_until_us, &booked_us,
                                         MAX_OF(booked_us + cost_us, now_us)))
        continue;
    return MAX_OF(booked_us + cost_us, now_us);
}
