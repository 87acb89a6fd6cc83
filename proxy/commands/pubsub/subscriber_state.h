/* What the parts of a subscriber share: its feeds, their subscribing, and its move to a new home node. */
#pragma once

#include "commands/pubsub/overlap.h"
#include "commands/pubsub/subscriber.h"

/* The request that waits for the subscriber, if one does. */
struct pending_subscribe {
    struct request *request;
    subscriber_done *done;
    enum kind kind;
    const struct bytes *names; /* NULL once a node has accepted them */
    size_t count;
    int64_t deadline_us;
    int64_t refused_us; /* since when it has waited for a new anonymous_password_file; or 0 */
    bool sent;
};

struct subscriber {
    struct session *session;
    struct identity *identity;
    struct subscriptions subscriptions;
    struct list feeds;
    struct feed *home;
    struct feed *next_home; /* during a move */
    struct overlap overlap;
    struct timer move;
    struct flow flow;
    struct pending_subscribe pending;
    struct timer repair;
    int64_t starved_us; /* since when something has been missing for want of private links; or 0 */
    int64_t refused_us; /* as the pending request's, for subscriptions that are being restored */
};

static inline struct subscription *subscriber_find(const struct subscriber *subscriber, enum kind kind,
                                                   struct bytes name)
{
    return subscriptions_find(&subscriber->subscriptions, kind, name);
}
