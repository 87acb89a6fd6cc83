/* Read-ahead: while the node pass searches one node for sparse keys, the next ones are searched too.
 * While the client deals with a large dense page, the next one is fetched.
 *
 * A search outlives its job for about a second, and only the call with exactly the cursor that the job gave
 * out, the same options and the same user may take it over. That cursor carries a random ticket, so that an
 * iteration that began later is not served pages from before its time. Losing a search only costs speed. */
#pragma once

#include "scan/engine.h"

/* Takes over the search that the job's cursor names, if it is still there. */
void read_ahead_resume(struct scan_job *job);

/* Lets the other nodes take a step. Returns true if the sweep's step from the node's `cursor` is taken care
 * of: sweep_take or sweep_ask_node follows, perhaps before this returns. */
bool read_ahead_serve(struct scan_job *job, uint64_t cursor);

/* Makes the positions at which a search stops unlike those of any other iteration. */
uint64_t read_ahead_vary_count(const struct scan_job *job, uint64_t count);

/* Keeps the job's search for the next call, if it is worth it. Returns the cursor for the client. */
uint64_t read_ahead_park(struct scan_job *job, struct cursor cursor);

void read_ahead_drop(struct scan_job *job);
void read_ahead_expire(struct scan_engine *engine, int64_t now_us);
