#include "respan-scan/rate.h"

#include "base/bytes.h"
#include "base/clock.h"

#include <stdatomic.h>

enum {
    STEPS_PER_SECOND = 50
};

size_t rate_step(const struct rate *rate, size_t most)
{
    uint64_t step = MAX_OF(rate->keys_per_second / STEPS_PER_SECOND, 1);
    return rate->keys_per_second == 0 ? most : (size_t)MIN_OF(step, most);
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
