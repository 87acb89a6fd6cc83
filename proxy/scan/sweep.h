/* Runs SCAN on one node, as the client, until the job should stop at a position that a cursor can hold.
 *
 * If the node's cursor has too many bits, the sweep goes on until it has passed a position that fits, and
 * names that one. It then asks the node what lies just beyond it, and takes those keys off the page again, so
 * that rounding repeats nothing. */
#pragma once

#include "paging/layout.h"
#include "scan/engine.h"

enum sweep_outcome {
    SWEEP_PAUSED,   /* at `position` */
    SWEEP_FINISHED, /* every wanted slot is done */
    SWEEP_REPLACED, /* another process answered */
    SWEEP_ASTRAY    /* its answer does not fit the layout that the node was taken to have */
};

struct sweep_order {
    const struct holder *node; /* must outlive the sweep */
    struct position position;
    unsigned table_bits;
    bool keeps_slots_whole; /* a slot-ordered node is left between two slots, unless one is large */
    bool (*wants)(const struct scan_job *job, unsigned slot);
    void (*done)(struct scan_job *job, enum sweep_outcome outcome, struct position position);
};

struct sweep {
    struct sweep_order order;
    struct position position;
    struct page_mark first_key;
    uint64_t examined_before; /* by the job */
    uint64_t count;           /* of the latest step */
    uint64_t overdue_count;   /* of the next, if the job should have stopped by then */

    /* While it finds out what lies between the rounded position and `position`. */
    bool is_trimming;
    uint64_t echo;
    struct key_set beyond;
};

void sweep_start(struct scan_job *job, const struct sweep_order *order);

/* For read-ahead, which may answer a step in the node's place. `keys` are bulk strings. */
void sweep_take(struct scan_job *job, struct step step, struct bytes keys);

/* Asks the node itself for the step that is due. */
void sweep_ask_node(struct scan_job *job);

void sweep_clear(struct sweep *sweep);
