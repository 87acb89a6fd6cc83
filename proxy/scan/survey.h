/* Every primary's report, put together: who holds each slot whole. Immutable and shared between threads.
 * No I/O. */
#pragma once

#include "paging/cursor.h"
#include "paging/position.h"
#include "scan/report.h"

struct survey_node {
    struct holder holder; /* its slot_count is of whole slots, and may be 0 */
    unsigned first_place;
};

struct survey {
    atomic_uint references;
    uint64_t digest;           /* every proxy computes the same one for the same state of the cluster */
    uint32_t guard;            /* the digest, as it goes into cursors */
    uint32_t old_guard;        /* as it went into those of version 1, whose earlier nodes are not confirmed */
    struct survey_node *nodes; /* the primaries that own slots, sorted by id */
    size_t node_count;
    unsigned claimed;           /* slots that have an owner, open ones too */
    uint16_t owner[SLOT_COUNT]; /* an index into `nodes`; NO_NODE if the slot is open or nobody claims it */
    unsigned place_count;
    uint16_t places[SLOT_COUNT]; /* the whole slots, node by node and then in order */
};

/* Sorts `reports`, and keeps no pointer to them. Returns one reference. */
struct survey *survey_build(const struct report **reports, size_t count);

struct survey *survey_retain(struct survey *survey);

/* Takes NULL too. */
void survey_release(struct survey *survey);

/* Returns NULL if that process owns no slot. */
const struct survey_node *survey_find(const struct survey *survey, const struct holder *holder);

/* The slots that a node holds whole. With NO_NODE, those that none does. */
void survey_slots(const struct survey *survey, unsigned node, struct slot_set *out);

/* A cursor of the node pass has a place and 16 bits. The place is one of the node's own, so it names the
 * node. On a slot-ordered node it is also the slot. A flat node needs no slot, and keeps its table cursor's
 * lowest bits in the choice of place. This returns how many bits of a table cursor fit in all. */
unsigned survey_table_bits(const struct survey *survey, size_t node);

struct position survey_start(const struct survey *survey, size_t node);

/* On a slot-ordered node, the position must be in one of the node's whole slots. */
struct cursor survey_pack(const struct survey *survey, size_t node, struct position position);

/* Fails if survey_pack could not have made this cursor. */
bool survey_unpack(const struct survey *survey, const struct cursor *cursor, unsigned *node,
                   struct position *position);
