/* One private link of a subscriber, which passes its node's messages on to the client. A subscriber has at
 * most one for each node. A feed is freed when it is dropped, or its link is lost. */
#pragma once

#include "commands/pubsub/subscriber_state.h"

struct feed {
    struct list in_subscriber;
    struct subscriber *subscriber;
    struct link *link;
    struct holdings holdings;
    int64_t node_counts[2]; /* as its node last gave them: channels and patterns, and shard channels */
    bool was_refused;       /* something that a move asked of its node is to be asked again */
};

/* These three find or make one. They return NULL if there is no such node, or no link can be made to it now.
 */
struct feed *feed_on_account(struct subscriber *subscriber, struct node *node, struct link_account *account);
struct feed *feed_from(struct subscriber *subscriber, struct node *node);
struct feed *feed_for(struct subscriber *subscriber, enum kind kind, struct bytes name);

void feed_drop(struct feed *feed);
void feeds_drop_all(struct subscriber *subscriber);

/* Its node has refused or ended the subscription. Returns whether the feed held it. */
bool feed_lose(struct feed *feed, enum kind kind, struct bytes name);

/* The context of these calls is the subscriber. The first two have their kind as index. */
void feed_subscribe(struct feed *feed, enum kind kind, const struct bytes *names, size_t count,
                    call_done *done);
void feed_unsubscribe(struct feed *feed, enum kind kind, struct bytes name, call_done *done);
void feed_ping(struct feed *feed, call_done *done);

/* Of a call that subscribes or unsubscribes. */
struct bytes feed_first_name(const struct call *call);
