/* A compound SCAN cursor: everything needed to resume an iteration on any proxy. No I/O.
 *
 * Applications save cursors, so this is a stored format. Its top three bits give the kind: 1 to 6 are those
 * of version 1. After 7, a fourth bit chooses between the two that version 2 adds. 0 is left for later. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    CURSOR_BITS = 53,
    CURSOR_MAX_RESTARTS = 3,
    CURSOR_MAX_PART_BITS = 8,
    CURSOR_ALL_SWEPT = 10000,
};

enum cursor_kind {
    CURSOR_START,         /* the cursor 0, which is also the end */
    CURSOR_NODE,          /* in the node pass */
    CURSOR_NODE_TICKETED, /* the same, with a claim to pages that were read ahead */
    CURSOR_REPAIR, /* in a walk of every slot, before a slot; with a guard, in the repair of version 1 */
    CURSOR_REPAIR_INSIDE,      /* the same, inside a slot */
    CURSOR_NARROW,             /* inside the one slot that a pattern implies, or inside a collection */
    CURSOR_SPLIT,              /* in one part of a split iteration */
    CURSOR_NODE_REPAIR,        /* in the repair of one node's slots, before a slot */
    CURSOR_NODE_REPAIR_INSIDE, /* the same, inside a slot */
    CURSOR_KINDS
};

enum cursor_field {
    FIELD_PART_BITS, /* log2 of the number of parts, less one */
    FIELD_SLOT,      /* in the node pass, a place in the survey's order of slots */
    FIELD_GUARD,     /* a hash of what must not have changed; 0 if nothing is begun or known */
    FIELD_PLAN,      /* only version 1 sets it */
    FIELD_WHOLE,     /* 1 if all of the node's slots are to be repaired */
    FIELD_SWEPT,     /* if so, how far its sweep had come, up to CURSOR_ALL_SWEPT */
    FIELD_TICKET,
    FIELD_RESTARTS, /* how often this slot or collection was begun again */
    FIELD_POSITION,
    CURSOR_FIELDS
};

/* A field that the kind lacks is 0. */
struct cursor {
    enum cursor_kind kind;
    uint32_t field[CURSOR_FIELDS];
};

/* Fails if no version of respan could have issued `value`. */
bool cursor_decode(uint64_t value, struct cursor *out);

/* The result is below 2^53. A field too wide loses its high bits; for a position that only repeats keys. */
uint64_t cursor_encode(const struct cursor *cursor);

static inline bool cursor_in_node_pass(const struct cursor *cursor)
{
    return cursor->kind == CURSOR_NODE || cursor->kind == CURSOR_NODE_TICKETED;
}

unsigned cursor_width(enum cursor_kind kind, enum cursor_field field);

/* Shortens a hash to a value for the field, and never to 0. */
uint32_t cursor_fold(enum cursor_kind kind, enum cursor_field field, uint64_t hash);

/* The cursor that begins one of 2^`part_bits` parts. `part_bits` is from 1 to CURSOR_MAX_PART_BITS. */
uint64_t cursor_of_part(unsigned part_bits, unsigned part);

/* The number of slots in the part that a split cursor walks. Each part starts at a multiple of it. */
unsigned cursor_part_size(const struct cursor *cursor);

/* The first version that had the kind. */
unsigned cursor_kind_version(enum cursor_kind kind);

const char *cursor_kind_name(enum cursor_kind kind);
const char *cursor_field_name(enum cursor_field field);
