/* Gets nodes to hold a subscriber's subscriptions: a new one, for which a request waits, and those that a
 * link has lost. A repair compares what there should be with what each feed holds, and subscribes to what is
 * missing. */
#pragma once

#include "commands/pubsub/feed.h"

#define REPAIR_RETRY_US (50 * US_PER_MS)

/* A pause other than 0 does not put off a repair that is due. */
void subscribing_repair_after(struct subscriber *subscriber, int64_t pause_us);

/* Subscribes on that feed, unless it holds the subscription. */
void subscribing_restore(struct feed *feed, struct subscription *subscription);

/* Each of a subscriber's calls ends with this, since a request may be waiting for the last of them. */
void subscribing_finish_if_settled(struct subscriber *subscriber);

/* For a call that the subscriber can do without, since the link can be replaced. */
call_done subscribing_close_if_refused;
