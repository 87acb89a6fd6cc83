/* What one client has subscribed to, and which of its links hold each subscription. Its memory is charged to
 * the session. No I/O.
 *
 * A link holds a new subscription once its node has confirmed it, and one that is restored once it is sent.
 * It holds it until its node refuses or ends it. */
#pragma once

#include "base/table.h"
#include "session/session.h"

enum kind {
    KIND_CHANNEL,
    KIND_PATTERN,
    KIND_SHARD,
    KIND_COUNT
};

struct subscription {
    struct table_entry entry; /* its name */
    struct list in_kind;
    struct list in_wide; /* linked if it can match a keyspace event */
    struct list holdings;
    enum kind kind;
    char name[];
};

/* All that one link holds. */
struct holdings {
    struct list all;
    size_t wide_count;
};

/* One link's hold on one subscription. */
struct holding {
    struct list in_subscription, in_holdings;
    struct subscription *subscription;
    struct holdings *holder;
};

struct subscriptions {
    struct session *session;
    struct table by_name[KIND_COUNT];
    struct list by_kind[KIND_COUNT], wide; /* oldest first */
    size_t wide_count;
    struct charge charge;
};

bool subscription_is_wide(enum kind kind, struct bytes name);

void subscriptions_init(struct subscriptions *subscriptions, struct session *session);
void subscriptions_clear(struct subscriptions *subscriptions);

/* NULL if there is none. */
struct subscription *subscriptions_find(const struct subscriptions *subscriptions, enum kind kind,
                                        struct bytes name);

/* Finds or adds it. */
struct subscription *subscriptions_get(struct subscriptions *subscriptions, enum kind kind,
                                       struct bytes name);

/* Frees it, with its holdings. */
void subscriptions_remove(struct subscriptions *subscriptions, struct subscription *subscription);

/* These two return whether that is a change. */
bool subscriptions_hold(struct subscriptions *subscriptions, struct holdings *holder,
                        struct subscription *subscription);
bool subscriptions_let_go(struct subscriptions *subscriptions, const struct holdings *holder,
                          const struct subscription *subscription);

void subscriptions_let_all_go(struct subscriptions *subscriptions, struct holdings *holder);
