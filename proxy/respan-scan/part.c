#include "respan-scan/part.h"

#include "paging/cursor.h"
#include "paging/pattern.h"

enum {
    SMALLEST_SPLIT = SLOT_COUNT >> CURSOR_MAX_PART_BITS
};

#define CURSOR_MASK ((UINT64_C(1) << CURSOR_BITS) - 1)

static bool decode(uint64_t part, struct cursor *cursor)
{
    return part >> CURSOR_BITS < SMALLEST_SPLIT && cursor_decode(part & CURSOR_MASK, cursor) &&
           cursor->kind == CURSOR_SPLIT;
}

uint64_t part_cursor(uint64_t part)
{
    struct cursor cursor;
    return decode(part, &cursor) ? part & CURSOR_MASK : part;
}

bool part_slots(uint64_t part, unsigned *first, unsigned *end)
{
    struct cursor cursor;
    if (!decode(part, &cursor))
        return false;
    unsigned size = cursor_part_size(&cursor);
    *first = cursor.field[FIELD_SLOT];
    *end = *first - *first % size + size - (unsigned)(part >> CURSOR_BITS);
    return true;
}

unsigned part_end(uint64_t part)
{
    unsigned first = 0;
    unsigned end = 0;
    return part_slots(part, &first, &end) ? end : SLOT_COUNT;
}

uint64_t part_after_page(uint64_t part, uint64_t cursor)
{
    uint64_t rest = cursor | (part - part_cursor(part));
    unsigned first = 0;
    unsigned end = 0;
    return cursor == 0 || (part_slots(rest, &first, &end) && first >= end) ? 0 : rest;
}

static uint64_t split_cursor(uint32_t part_bits_field, unsigned slot)
{
    return cursor_encode(
        &(struct cursor){CURSOR_SPLIT, {[FIELD_PART_BITS] = part_bits_field, [FIELD_SLOT] = slot}});
}

uint64_t part_from_slot(uint64_t part, unsigned slot)
{
    struct cursor cursor;
    if (!decode(part, &cursor) || slot >= part_end(part))
        return 0;
    return part_after_page(part, split_cursor(cursor.field[FIELD_PART_BITS], slot));
}

/* The longest part that begins at `first` and does not pass `end`. */
static uint64_t longest_part(unsigned first, unsigned end)
{
    for (uint32_t bits = 0;; bits++) {
        uint64_t part = split_cursor(bits, first);
        unsigned excess = part_end(part) > end ? part_end(part) - end : 0;
        if (excess < SMALLEST_SPLIT)
            return part | (uint64_t)excess << CURSOR_BITS;
    }
}

/* Ranges are taken to end at a multiple of `grain`. Returns more than MAX_PARTS if the parts do not fit. */
static size_t cover(const struct slot_set *slots, unsigned grain, uint64_t parts[MAX_PARTS])
{
    size_t count = 0;
    for (unsigned first = slot_set_next(slots, 0); first < SLOT_COUNT; count++) {
        if (count == MAX_PARTS)
            return count + 1;
        unsigned end = first;
        while (end < SLOT_COUNT && (slot_set_has(slots, end) || end % grain != 0))
            end++;
        parts[count] = longest_part(first, end);
        first = slot_set_next(slots, part_end(parts[count]));
    }
    return count;
}

size_t part_cover(const struct slot_set *slots, uint64_t parts[MAX_PARTS])
{
    size_t count = cover(slots, 1, parts);
    return count <= MAX_PARTS ? count : cover(slots, SMALLEST_SPLIT, parts);
}

size_t part_split(size_t wanted, struct bytes pattern, uint64_t parts[MAX_PARTS])
{
    int only_slot = pattern_slot(pattern);
    if (only_slot != NO_ONE_SLOT) {
        parts[0] = longest_part((unsigned)only_slot, (unsigned)only_slot + 1);
        return 1;
    }
    unsigned bits = 1;
    while (1U << bits < wanted)
        bits++;
    for (unsigned i = 0; i < 1U << bits; i++)
        parts[i] = cursor_of_part(bits, i);
    return 1U << bits;
}
