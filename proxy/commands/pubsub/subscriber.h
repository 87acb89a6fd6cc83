/* A client's subscriptions, and the private links, one per node, that feed them.
 *
 * Every node hears every PUBLISH, so channels and patterns listen on one node, the subscriber's home.
 * A shard channel listens on its slot's owner. Keyspace events are heard only where they happen, so a
 * subscription that can match one is wide: it listens on every primary too, for those events alone. */
#pragma once

#include "commands/pubsub/subscriptions.h"

struct subscriber;

extern struct feature subscriber_feature;

/* NULL while the session has none. */
static inline struct subscriber *subscriber_of(const struct session *session)
{
    return feature_in_session(&subscriber_feature, session);
}

size_t subscriber_count(const struct session *session, enum kind kind);

/* Makes the session a subscriber, if it is not one yet. */
struct subscriber *subscriber_begin(struct session *session);

/* Gets the node's error, or nothing. */
typedef void subscriber_done(struct request *request, struct bytes error);

/* Subscribes to all of `names` or to none; shard channels must share a slot. The names must last until
 * `done`, which runs in a later turn, once the nodes that can be reached are listening. */
void subscriber_add(struct subscriber *subscriber, enum kind kind, const struct bytes *names, size_t count,
                    struct request *request, subscriber_done *done);

bool subscriber_has(const struct subscriber *subscriber, enum kind kind, struct bytes name);

/* The name of its oldest subscription of that kind, of which there must be one. */
struct bytes subscriber_oldest(const struct subscriber *subscriber, enum kind kind);

void subscriber_remove(struct subscriber *subscriber, enum kind kind, struct bytes name);

/* `done` runs in a later turn, once the nodes have heard of every removal. */
void subscriber_settle(struct subscriber *subscriber, struct request *request, subscriber_done *done);

/* Takes a session that is no subscriber too. */
void subscriber_end(struct session *session);
