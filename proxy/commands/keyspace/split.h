/* Commands whose keys cross slots: one call for each slot, and one reply made of theirs. */
#pragma once

#include "session/gather.h"

handler split_mget, split_mset, split_sum, split_xread;

/* Whether it must ask a node about rights first, and so needs the session to itself. */
bool split_needs_preflight(const struct session *session, const struct command *command);

/* Sends `name` with the keys of each slot. Each key is `step` words; there are `count` words in all. */
void split_by_slot(struct request *request, struct bytes name, const struct bytes *words, size_t count,
                   size_t step, merger *merge);

/* Sends one of a gather's calls. */
void split_send(struct request *request, uint32_t part, uint16_t slot, const struct buffer *payload,
                bool many_keys);
