/* The clients that have sent MONITOR, and the way by which lines reach them from every worker.
 *
 * A worker with viewers has a mailbox. Lines are put into all of those under one lock, so that every viewer
 * sees one order. The first viewer tells the workers to trace; each stops when it finds that no mailbox is
 * left. */
#pragma once

#include "session/session.h"

extern struct feature viewers_feature;

handler viewers_join;

/* Takes whole lines of trace_line_write, and keeps them together. */
void viewers_show(struct worker_state *worker, struct bytes lines);

/* Whether a server allows the command to a viewer, which it takes for a replica. */
static inline bool viewers_may_run(const struct command *command)
{
    return !command->touches_data && command->way != WAY_SLOT &&
           !(command->traits & (TRAITS_CODE | TRAIT_PUBLISHES));
}
