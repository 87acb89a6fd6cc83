/* Confirms a node when its sweep has ended, and walks those of its slots that it cannot vouch for. After that
 * all of its slots are done, whatever happens to it later.
 *
 *     the node's report --> [its log of migrations] --> [a survey] --> slot walk --> the next node
 *
 * The slots that no node held whole when the iteration began are walked in the same way, after the last node.
 * A cursor has no room for the plan, so each call works it out again from the node's latest report. */
#pragma once

#include "scan/engine.h"

/* Of the node that the pass is on, which for the open slots is NO_NODE. */
struct repair {
    unsigned slot; /* those below are done */
    bool is_whole;
    uint32_t swept;
    bool is_new; /* it has begun in this job */
};

/* For the node that the pass is on. */
void repair_confirm(struct scan_job *job);

/* The same without asking it, when only `swept` of its table, from 0 to 1, could be swept. */
void repair_whole_node(struct scan_job *job, double swept);

/* Those from `slot` on. */
void repair_open_slots(struct scan_job *job, unsigned slot);

void repair_resume(struct scan_job *job);

/* The survey that the iteration of a repair's cursor began with, as a new reference, or NULL if the engine
 * cannot tell. Also gives the plan, as far as the last reports show it. */
struct survey *repair_recall(const struct scan_engine *engine, const struct cursor *cursor,
                             struct plan *plan);
