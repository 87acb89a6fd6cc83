/* A node's log of atomic slot migrations (Valkey 9, Redis 8.4), which tells imports from exports as its
 * counters cannot. No I/O. */
#pragma once

#include "scan/report.h"

/* Appends one command. */
void migration_log_request(const struct report *report, struct buffer *out);

/* Whether the reply proves that the node has imported slots, and exported none, since its clock showed
 * `since_s`. */
bool migration_log_has_only_imports(struct bytes reply, uint64_t since_s);
