/* The refusal of keys that lie in several slots: it names two of them and the way out, and is counted. */
#pragma once

#include "session/session.h"

#define SETTING_COPY "cross_slot_commands = copy"
#define SETTING_SPLIT "cross_slot_transactions = split"

/* Appends the error and counts it. `keys` are two in different slots, or NULL if the trouble is a command
 * that spans the cluster. `setting` is the line of [proxy] that would allow it, or NULL. */
void cross_slot_error(struct worker_state *worker, const struct bytes *keys, const char *setting,
                      struct buffer *out);

/* Answers with that error a command whose own keys cross slots. */
void cross_slot_refuse(struct request *request, const struct args *args, const char *setting);
