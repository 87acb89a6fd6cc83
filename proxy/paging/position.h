/* Where a scan stands on one node, and the arithmetic of nodes' own cursors. No I/O.
 *
 * A table cursor counts upward with its bits reversed, so dropping its high bits moves it back a little.
 * A flat node has one table. A slot-ordered node has one for each slot, and visits them in turn. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    SLOT_BITS = 14
};

struct position {
    uint16_t slot; /* a flat node has no use for it */
    uint64_t table;
};

/* `count` is below 64. */
static inline uint64_t low_bits(uint64_t value, unsigned count)
{
    return value & ((UINT64_C(1) << count) - 1);
}

static inline uint64_t position_to_node(struct position position, bool slot_ordered)
{
    return slot_ordered ? position.table << SLOT_BITS | position.slot : position.table;
}

static inline struct position position_from_node(uint64_t cursor, bool slot_ordered)
{
    if (!slot_ordered)
        return (struct position){.table = cursor};
    return (struct position){(uint16_t)low_bits(cursor, SLOT_BITS), cursor >> SLOT_BITS};
}

/* The part of a table that lies before `cursor`, in units of 2^-64. It orders cursors. */
static inline uint64_t table_offset(uint64_t cursor)
{
    uint64_t offset = 0;
    for (uint64_t weight = UINT64_C(1) << 63; cursor != 0; cursor >>= 1, weight >>= 1)
        offset |= (cursor & 1) * weight;
    return offset;
}

/* The same, from 0 to 1. */
static inline double table_share(uint64_t cursor)
{
    return (double)table_offset(cursor) * 0x1p-64;
}
