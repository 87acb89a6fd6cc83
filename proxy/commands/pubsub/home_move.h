/* PUBLISH counts only those that listen on the home node. When that becomes another, a subscriber moves: it
 * subscribes there too, and passes on what the old one sends until every publisher has had time to follow and
 * the two are level. On the new one, a publisher's first message there could pass its last on the old. */
#pragma once

#include "commands/pubsub/subscriber.h"

#define MOVE_RETRY_US US_PER_S

/* Begins a move, if the home node is not where the subscriber listens. */
void home_move_if_needed(struct subscriber *subscriber);

/* Sets the time of its next step. */
void home_move_after(struct subscriber *subscriber, int64_t pause_us);
