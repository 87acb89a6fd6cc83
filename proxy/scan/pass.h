/* The node pass: sweeps each node of the survey that the iteration began with, for the slots that it then
 * held whole. It checks nothing during a sweep. Whatever went wrong, the node's repair finds out afterwards.
 *
 * A look at each node before its sweep only saves repeats: one that has changed too much is not swept. */
#pragma once

#include "scan/engine.h"

struct pass {
    struct survey *base;
    struct survey *now; /* a survey taken during this job, or NULL */
    bool is_borrowed;   /* `base` was taken for an earlier job, and no node has been asked since */
    unsigned node;      /* NO_NODE after the last */
    struct position position;
    struct holder holder; /* the node, at its present address */
};

void pass_begin(struct scan_job *job);
void pass_resume(struct scan_job *job);

/* For a cursor of version 1 that stands after the node pass, and has a guard. */
void pass_resume_old_repair(struct scan_job *job);

/* All of the current node's slots are done. */
void pass_leave_node(struct scan_job *job);

void pass_clear(struct pass *pass);
