/* The listing of a slot that is under way on one node, and the guard that ties a cursor to it. No I/O.
 *
 * A position is good for as long as the process lives. So while a slot is whole, it need only be with that
 * process during each call, whatever happens between calls, and the guard names the process alone. The keys
 * of an open slot can slip from one holder to the other at any time, so there it has the traces too. */
#pragma once

#include "scan/plan.h"

struct slot_run {
    struct holder holder;
    enum role role;
    bool unmarked; /* a target that does not know that it is one, so only SCAN can list its keys */
    uint16_t slot;
    uint16_t last; /* the holder also has every planned slot up to this one, whole */
};

/* The run that a node's report allows from `slot` on, up to `limit`. Others are `importing` those slots. */
struct slot_run slot_run_on(const struct report *report, const struct slot_set *importing,
                            const struct plan *plan, unsigned slot, unsigned limit);

/* Part of the cursor's stored format. */
uint32_t slot_run_guard(const struct slot_run *run, const struct plan *plan, enum cursor_kind kind);

/* Whether the cursor's position is one of this run, which may have to be cut down to its first slot. */
bool slot_run_resumes(struct slot_run *run, const struct plan *plan, const struct cursor *cursor);

/* Ends the run before the first slot of `plan` that it was not made for. */
void slot_run_replan(struct slot_run *run, const struct plan *made_for, const struct plan *plan);
