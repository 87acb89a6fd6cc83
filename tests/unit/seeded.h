/* Seeded random numbers and bytes for property tests, and an assertion on bytes. */
#pragma once

#include "base/buffer.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static inline size_t random_below(uint64_t *seed, size_t bound)
{
    *seed = bytes_hash(BYTES("next"), *seed);
    return (size_t)(*seed % bound);
}

/* Mostly bytes that mean something in RESP. */
static inline void append_awkward_bytes(uint64_t *seed, struct buffer *out, size_t count)
{
    static const char awkward[] = "\r\n\r\n$*-+:012\0\xff \"{}";
    for (; count > 0; count--)
        buffer_append(out, (struct bytes){&awkward[random_below(seed, sizeof awkward - 1)], 1});
}

#define assert_bytes_equal(got, expected)                                                            \
    do {                                                                                             \
        struct bytes got_ = (got);                                                                   \
        struct bytes expected_ = (expected);                                                         \
        if (!bytes_equal(got_, expected_))                                                           \
            fail_msg("\"%.*s\" is not \"%.*s\"", (int)got_.length, got_.data, (int)expected_.length, \
                     expected_.data);                                                                \
    } while (0)
