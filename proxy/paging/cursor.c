#include "paging/cursor.h"

#include "cluster/slot.h"
#include "paging/position.h"

enum {
    KIND_SHIFT = CURSOR_BITS - 3
};

/* Each row adds up to KIND_SHIFT. Fields are stored from left to right, the last in the lowest bits. */
/* clang-format off */
static const struct {
    const char *name;
    uint8_t width[CURSOR_FIELDS];
} layouts[CURSOR_KINDS] = {
    /*                                        parts slot guard plan ticket restarts position */
    [CURSOR_START]         = {"start",         {0,    0,    0,    0,    0,    0,       0}},
    [CURSOR_NODE]          = {"node",          {0,   14,   20,    0,    0,    0,      16}},
    [CURSOR_NODE_TICKETED] = {"node-ticketed", {0,   14,   20,    0,   10,    0,       6}},
    [CURSOR_REPAIR]        = {"repair",        {0,   14,   20,   16,    0,    0,       0}},
    [CURSOR_REPAIR_INSIDE] = {"repair-inside", {0,   14,   20,    0,    0,    2,      14}},
    [CURSOR_NARROW]        = {"narrow",        {0,    0,   20,    0,    0,    2,      28}},
    [CURSOR_SPLIT]         = {"split",         {3,   14,   18,    0,    0,    2,      13}},
};
/* clang-format on */

static const char *const field_names[CURSOR_FIELDS] = {
    [FIELD_PART_BITS] = "parts",   [FIELD_SLOT] = "slot",     [FIELD_GUARD] = "guard",
    [FIELD_PLAN] = "plan",         [FIELD_TICKET] = "ticket", [FIELD_RESTARTS] = "restarts",
    [FIELD_POSITION] = "position",
};

bool cursor_decode(uint64_t value, struct cursor *out)
{
    uint64_t kind = value >> KIND_SHIFT;
    if (kind >= CURSOR_KINDS || (kind == CURSOR_START && value != 0))
        return false;
    *out = (struct cursor){.kind = (enum cursor_kind)kind};
    for (int field = CURSOR_FIELDS - 1; field >= 0; field--) {
        unsigned width = layouts[kind].width[field];
        out->field[field] = (uint32_t)low_bits(value, width);
        value >>= width;
    }
    if (out->field[FIELD_GUARD] != 0 || kind == CURSOR_START)
        return true;
    /* Only a cursor that stands before a slot has nothing to guard. */
    return (kind == CURSOR_REPAIR || kind == CURSOR_SPLIT) && out->field[FIELD_PLAN] == 0 &&
           out->field[FIELD_RESTARTS] == 0 && out->field[FIELD_POSITION] == 0;
}

uint64_t cursor_encode(const struct cursor *cursor)
{
    uint64_t value = cursor->kind;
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

const char *cursor_kind_name(enum cursor_kind kind)
{
    return layouts[kind].name;
}

const char *cursor_field_name(enum cursor_field field)
{
    return field_names[field];
}
