/* The slot walk: lists chosen slots in order, each wherever it is now. It serves repairs, patterns
 * that imply a slot, and split iterations. It only goes forward, so it ends even if resharding does not.
 *
 *     LOCATE --> list some keys --> CONFIRM --> the next slot
 *       ^          ^    ^            | | |
 *       |          |    +--- more ---+ | +-- the slot is open --> MEET_TARGET --> LEAVE_SOURCE --+
 *       |          +-------------------|---------------------------------------------------------+
 *       +-------- it has moved --------+
 *
 * Keys are listed between two reports of their node, and count only if those show that none can have slipped
 * away. The earlier report may be of any age; an old one only makes it likelier that the work
 * is done twice. */
#pragma once

#include "scan/engine.h"

/* What the report that the walk is waiting for is meant to tell. */
enum walk_state {
    WALK_LOCATE,        /* who owns the slot */
    WALK_RESUME_TARGET, /* whether the client's cursor stands on the slot's target */
    WALK_CONFIRM,       /* whether the keys just listed count */
    WALK_MEET_TARGET,   /* what the target is like before the source is left */
    WALK_LEAVE_SOURCE,  /* whether the source still has what it had */
};

struct walk {
    enum walk_state state;
    enum cursor_kind kind; /* of a cursor inside a slot */
    struct plan plan;
    void (*done)(struct scan_job *job);

    struct slot_run run;
    uint64_t table;        /* how far the run has come */
    struct position next;  /* how far it will have come if its node confirms; past `last` if it is done */
    struct slot_run other; /* the slot's other holder, if `has_other` */
    bool has_other;
    bool source_is_marked;
    bool is_astray; /* the sweep that is to be confirmed was */

    bool is_resuming; /* the client's cursor is inside the slot, and not yet matched with a holder */
    unsigned restarts;
    bool to_the_end; /* the slot was begun again so often that only one long page can be sure to finish it */
    unsigned wrong_turns;
};

/* Walks the plan's slots, with inside cursors of that kind, and then calls `done`. The first saves a cursor
 * at once. The second goes on from the job's. */
void walk_begin(struct scan_job *job, enum cursor_kind kind, const struct plan *plan,
                void (*done)(struct scan_job *job));
void walk_resume(struct scan_job *job, enum cursor_kind kind, const struct plan *plan,
                 void (*done)(struct scan_job *job));

/* For an iteration that is past saving: every slot from `slot` on. It needs no survey, so it cannot be lost
 * again. */
void walk_every_slot(struct scan_job *job, unsigned slot);

/* These go on from the job's cursor. */
void walk_resume_every_slot(struct scan_job *job);
void walk_narrow(struct scan_job *job);
void walk_split(struct scan_job *job);
