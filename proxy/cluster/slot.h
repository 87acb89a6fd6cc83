/* The hash slot of a key, and sets of slots. No I/O. */
#pragma once

#include "base/bytes.h"

enum {
    SLOT_COUNT = 16384
};

/* The hash tag of a key, without its braces, or else the whole key. */
struct bytes slot_hashed_part(struct bytes key);

/* Honours a hash tag. */
uint16_t slot_of_key(struct bytes key);

/* Hashes all of `bytes`, braces too. */
uint16_t slot_of_bytes(struct bytes bytes);

struct slot_set {
    uint64_t words[SLOT_COUNT / 64];
};

static inline bool slot_set_has(const struct slot_set *set, unsigned slot)
{
    return (set->words[slot / 64] >> (slot % 64)) & 1;
}

static inline void slot_set_add(struct slot_set *set, unsigned slot)
{
    set->words[slot / 64] |= UINT64_C(1) << (slot % 64);
}

static inline void slot_set_remove(struct slot_set *set, unsigned slot)
{
    set->words[slot / 64] &= ~(UINT64_C(1) << (slot % 64));
}

/* The first member from `slot` on, or SLOT_COUNT. */
unsigned slot_set_next(const struct slot_set *set, unsigned slot);

static inline bool slot_set_is_empty(const struct slot_set *set)
{
    return slot_set_next(set, 0) == SLOT_COUNT;
}

unsigned slot_set_count(const struct slot_set *set);
void slot_set_subtract(struct slot_set *set, const struct slot_set *other);

/* Removes all but the slots from `first` up to but without `end`. */
void slot_set_keep_range(struct slot_set *set, unsigned first, unsigned end);
