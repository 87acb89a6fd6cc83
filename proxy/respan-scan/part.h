/* A part of the keyspace that is left to scan, and how --cursor names it. No I/O.
 *
 * A split cursor of the proxy runs from its slot to a multiple of 64. So that a part can end at any slot, the
 * six bits above the proxy's 53 say by how many slots it ends sooner. */
#pragma once

#include "cluster/slot.h"

enum {
    MAX_PARTS = 256
};

/* What to send with SCAN. */
uint64_t part_cursor(uint64_t part);

/* The slots from `first` up to but without `end`. Fails if the part is no range, as the cursor 0 is not. */
bool part_slots(uint64_t part, unsigned *first, unsigned *end);

/* The slot at which the part's keys end; SLOT_COUNT if it is no range. */
unsigned part_end(uint64_t part);

/* What is left once SCAN has answered with `cursor`, or 0 if nothing is. */
uint64_t part_after_page(uint64_t part, uint64_t cursor);

/* What is left of a range from the start of `slot` on, or 0 if nothing is. */
uint64_t part_from_slot(uint64_t part, unsigned slot);

/* Returns how many parts cover `slots`. If it would take more than MAX_PARTS, they cover some others too. */
size_t part_cover(const struct slot_set *slots, uint64_t parts[MAX_PARTS]);

/* Returns how many ranges cover the keys that can match: one if the pattern implies a slot, and otherwise the
 * first power of two that is at least 2 and at least `wanted`, which is up to MAX_PARTS. */
size_t part_split(size_t wanted, struct bytes pattern, uint64_t parts[MAX_PARTS]);
