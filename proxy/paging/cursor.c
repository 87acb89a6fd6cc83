#include "paging/cursor.h"

#include "cluster/slot.h"
#include "paging/position.h"

/* The kind's bits and the fields add up to CURSOR_BITS. They are stored from left to right. */
/* clang-format off */
static const struct {
    const char *name;
    uint8_t kind_bits, kind_width;
    uint8_t width[CURSOR_FIELDS];
} layouts[CURSOR_KINDS] = {
    /*                                                         parts   guard   whole   ticket  position
     *                                                             slot    plan    swept   restarts */
    [CURSOR_START]              = {"start",              0,  3, {0,  0,  0,  0,  0,  0,  0,  0,  0}},
    [CURSOR_NODE]               = {"node",               1,  3, {0, 14, 20,  0,  0,  0,  0,  0, 16}},
    [CURSOR_NODE_TICKETED]      = {"node-ticketed",      2,  3, {0, 14, 20,  0,  0,  0, 10,  0,  6}},
    [CURSOR_REPAIR]             = {"repair",             3,  3, {0, 14, 20, 16,  0,  0,  0,  0,  0}},
    [CURSOR_REPAIR_INSIDE]      = {"repair-inside",      4,  3, {0, 14, 20,  0,  0,  0,  0,  2, 14}},
    [CURSOR_NARROW]             = {"narrow",             5,  3, {0,  0, 20,  0,  0,  0,  0,  2, 28}},
    [CURSOR_SPLIT]              = {"split",              6,  3, {3, 14, 18,  0,  0,  0,  0,  2, 13}},
    [CURSOR_NODE_REPAIR]        = {"node-repair",        15, 4, {0, 14, 20,  0,  1, 14,  0,  0,  0}},
    [CURSOR_NODE_REPAIR_INSIDE] = {"node-repair-inside", 14, 4, {0, 14, 21,  0,  0,  0,  0,  2, 12}},
};
/* clang-format on */

static const char *const field_names[CURSOR_FIELDS] = {
    [FIELD_PART_BITS] = "parts",   [FIELD_SLOT] = "slot",     [FIELD_GUARD] = "guard",
    [FIELD_PLAN] = "plan",         [FIELD_TICKET] = "ticket", [FIELD_RESTARTS] = "restarts",
    [FIELD_POSITION] = "position", [FIELD_WHOLE] = "whole",   [FIELD_SWEPT] = "swept",
};

bool cursor_decode(uint64_t value, struct cursor *out)
{
    unsigned kind = 0;
    while (kind < CURSOR_KINDS &&
           value >> (CURSOR_BITS - layouts[kind].kind_width) != layouts[kind].kind_bits)
        kind++;
    if (kind == CURSOR_KINDS || (kind == CURSOR_START && value != 0))
        return false;
    *out = (struct cursor){.kind = (enum cursor_kind)kind};
    for (int field = CURSOR_FIELDS - 1; field >= 0; field--) {
        unsigned width = layouts[kind].width[field];
        out->field[field] = (uint32_t)low_bits(value, width);
        value >>= width;
    }
    if (out->field[FIELD_SWEPT] > CURSOR_ALL_SWEPT)
        return false;
    if (out->field[FIELD_GUARD] != 0 || kind == CURSOR_START)
        return true;
    /* Only a cursor that stands before a slot has nothing to guard. */
    return (kind == CURSOR_REPAIR || kind == CURSOR_SPLIT) && out->field[FIELD_PLAN] == 0 &&
           out->field[FIELD_RESTARTS] == 0 && out->field[FIELD_POSITION] == 0;
}

uint64_t cursor_encode(const struct cursor *cursor)
{
    uint64_t value = layouts[cursor->kind].kind_bits;
    for (int field = 0; field < CURSOR_FIELDS; field++) {
        unsigned width = layouts[cursor->kind].width[field];
        value = value << width | low_bits(cursor->field[field], width);
    }
    return value;
}

unsigned cursor_width(enum cursor_kind kind, enum cursor_field field)
{
    return layouts[kind].width[field];
}

uint32_t cursor_fold(enum cursor_kind kind, enum cursor_field field, uint64_t hash)
{
    uint32_t folded = (uint32_t)low_bits(hash, cursor_width(kind, field));
    return folded != 0 ? folded : 1;
}

uint64_t cursor_of_part(unsigned part_bits, unsigned part)
{
    struct cursor cursor = {CURSOR_SPLIT, {[FIELD_PART_BITS] = part_bits - 1}};
    cursor.field[FIELD_SLOT] = part * cursor_part_size(&cursor);
    return cursor_encode(&cursor);
}

unsigned cursor_part_size(const struct cursor *cursor)
{
    return SLOT_COUNT >> (cursor->field[FIELD_PART_BITS] + 1);
}

unsigned cursor_kind_version(enum cursor_kind kind)
{
    return kind >= CURSOR_NODE_REPAIR ? 2 : 1;
}

const char *cursor_kind_name(enum cursor_kind kind)
{
    return layouts[kind].name;
}

const char *cursor_field_name(enum cursor_field field)
{
    return field_names[field];
}
