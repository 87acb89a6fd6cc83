/* What the request and reply framers share. */
#pragma once

#include "base/bytes.h"

enum frame_status {
    FRAME_WHOLE,
    FRAME_PARTIAL,
    FRAME_INVALID
};

/* Reads the number and line end after a type byte, and moves `*cursor` past them.
 * It is no more lenient than a server, so nothing that passes here can break a shared link. */
__attribute__((always_inline)) static inline enum frame_status frame_number(const char **cursor,
                                                                            const char *end, int64_t *out)
{
    enum {
        MAX_DIGITS = 18
    };
    const char *at = *cursor;
    if (end - at >= 4) { /* most numbers have one or two digits */
        unsigned high = (unsigned)(at[0] - '0');
        unsigned low = (unsigned)(at[1] - '0');
        if (high <= 9 && memcmp(at + 1, "\r\n", 2) == 0) {
            *out = high;
            *cursor = at + 3;
            return FRAME_WHOLE;
        }
        if (high - 1 <= 8 && low <= 9 && memcmp(at + 2, "\r\n", 2) == 0) {
            *out = high * 10 + low;
            *cursor = at + 4;
            return FRAME_WHOLE;
        }
    }
    bool negative = at < end && *at == '-';
    at += negative;
    const char *first = at;
    int64_t value = 0;
    for (; at < end && (unsigned)(*at - '0') <= 9; at++) {
        if (at - first == MAX_DIGITS)
            return FRAME_INVALID;
        value = value * 10 + (*at - '0');
    }
    if (end - at < 2)
        return at == end || *at == '\r' ? FRAME_PARTIAL : FRAME_INVALID;
    if (at == first || at[0] != '\r' || at[1] != '\n' || (*first == '0' && (negative || at - first > 1)))
        return FRAME_INVALID;
    *out = negative ? -value : value;
    *cursor = at + 2;
    return FRAME_WHOLE;
}
