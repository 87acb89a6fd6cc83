/* What a cursor tells a person: how far its iteration has come, and what its fields hold. No I/O. */
#pragma once

#include "scan/history.h"

/* From 0 to below 100. */
double progress_percent(const struct cursor *cursor, struct scan_history *history);

/* Appends the percentage as a bulk string such as 76.11. */
void progress_write(const struct cursor *cursor, struct scan_history *history, struct buffer *out);

/* Appends a map of the cursor's fields, in RESP2 or RESP3. */
void progress_explain(const struct cursor *cursor, struct scan_history *history, int protocol,
                      struct buffer *out);
