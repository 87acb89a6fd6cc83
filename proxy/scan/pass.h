/* The node pass: sweeps each node of the survey that the iteration began with, for the slots that it then
 * held whole. It checks nothing on the way. Whatever went wrong, the repair pass finds out afterwards. */
#pragma once

#include "scan/engine.h"

struct pass {
    struct survey *base;
    struct survey *now; /* a survey taken during this job because a node was in doubt, or NULL */
    size_t node;
    struct position position;
    struct holder holder; /* the node, at its present address */
};

void pass_begin(struct scan_job *job);
void pass_resume(struct scan_job *job);
void pass_clear(struct pass *pass);
