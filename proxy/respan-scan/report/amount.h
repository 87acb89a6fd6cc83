/* Numbers as people read them. No I/O. */
#pragma once

#include <stdint.h>

/* Returned by value, so that `amount_count(n).text` can be an argument of printf. */
struct amount {
    char text[32];
};

struct amount amount_count(uint64_t count); /* 1,234,567 */
struct amount amount_bytes(uint64_t bytes); /* 1.2 MiB */
struct amount amount_ttl(int64_t ttl_ms);   /* 45s, 3h, or none */
