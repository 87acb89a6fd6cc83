/* What a stock node's answer to SCAN must look like, under each of the two layouts of its cursor. No I/O.
 *
 * respan takes a node's cursor apart, starts from cursors of its own making and rounds those that are too
 * long. So it checks each step, whatever version the node claims. */
#pragma once

#include "base/bytes.h"
#include "paging/position.h"

#define CANNOT_CARRY \
    "a cursor that respan cannot carry, since it is not laid out like that of Redis or Valkey"

/* One SCAN on a node, or several in a row. */
struct step {
    uint64_t from, to; /* the node's cursors */
    uint64_t count;    /* the sum of their COUNTs */
};

/* Whether the step goes forward, so that a sweep must end, and whether its cursor either has at most
 * `table_bits` bits for the table or can safely lose the rest. */
bool layout_allows_step(bool slot_ordered, struct step step, unsigned table_bits);

/* Whether a slot-ordered node can have come upon a key of this slot. */
static inline bool layout_allows_slot(struct step step, unsigned slot)
{
    return slot >= low_bits(step.from, SLOT_BITS) && (step.to == 0 || slot <= low_bits(step.to, SLOT_BITS));
}

/* Whether `reply` is what a slot-ordered node could answer to SCAN `from` COUNT 1. */
bool layout_is_slot_ordered(uint64_t from, struct bytes reply);
