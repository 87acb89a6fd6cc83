#include "base/random.h"

#include "base/bytes.h"
#include "base/clock.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>

uint64_t random_next(void)
{
    static _Thread_local uint64_t seed;
    static _Thread_local uint64_t counter;
    if (counter++ == 0 && getrandom(&seed, sizeof seed, GRND_NONBLOCK) != sizeof seed)
        seed = (uint64_t)clock_us();
    return bytes_hash((struct bytes){(const char *)&counter, sizeof counter}, seed);
}

int64_t random_jitter(int64_t value)
{
    return value - value / 4 + (int64_t)(random_next() % (uint64_t)(value / 2 + 1));
}

uint64_t random_secret(void)
{
    static _Thread_local uint64_t stock[32]; /* the most that the kernel always gives whole */
    static _Thread_local size_t left;
    while (left == 0) {
        if (getrandom(stock, sizeof stock, 0) == sizeof stock)
            left = COUNT_OF(stock);
        else if (errno != EINTR)
            abort();
    }
    return stock[--left];
}
