/* PROXY SCAN PROGRESS and EXPLAIN: what a cursor says, by what an engine remembers. No I/O. */
#pragma once

#include "base/buffer.h"
#include "scan/survey.h"

struct scan_engine;

/* From 0 up to 99.99. The cursor 0 counts as the start. */
double progress_percent(const struct scan_engine *engine, int32_t database, const struct cursor *cursor);

/* These append a reply. */
void progress_write(const struct scan_engine *engine, int32_t database, const struct cursor *cursor,
                    struct buffer *out);
void progress_explain(const struct scan_engine *engine, int32_t database, const struct cursor *cursor,
                      int protocol, struct buffer *out);

/* Gives the slots whose numbers of keys would make the figure better. Fails if the engine cannot tell which
 * survey the cursor's iteration began with. */
bool progress_slots(const struct scan_engine *engine, const struct cursor *cursor, struct slot_set *out);

/* How much of its node, from 0 to 1, a cursor of the node pass has behind it. */
double progress_of_sweep(const struct scan_engine *engine, int32_t database, const struct survey *base,
                         const struct cursor *cursor);
