#include "commands/pubsub/subscriber.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "commands/pubsub/home_move.h"
#include "commands/pubsub/subscribing.h"
#include "resp/write.h"
#include "session/identity.h"

void subscriber_remove(struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    struct subscription *subscription = subscriber_find(subscriber, kind, name);
    if (!subscription)
        return;
    list_each(item, &subscription->holdings) {
        struct holdings *holder = CONTAINER_OF(item, struct holding, in_subscription)->holder;
        feed_unsubscribe(CONTAINER_OF(holder, struct feed, holdings), kind, name,
                         subscribing_close_if_refused);
    }
    subscriptions_remove(&subscriber->subscriptions, subscription);
}

bool subscriber_has(const struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    return subscriber_find(subscriber, kind, name) != NULL;
}

struct bytes subscriber_oldest(const struct subscriber *subscriber, enum kind kind)
{
    return CONTAINER_OF(subscriber->subscriptions.by_kind[kind].next, struct subscription, in_kind)
        ->entry.key;
}

size_t subscriber_count(const struct session *session, enum kind kind)
{
    return subscriber_of(session) ? subscriber_of(session)->subscriptions.by_name[kind].count : 0;
}

struct subscriber *subscriber_begin(struct session *session)
{
    if (subscriber_of(session))
        return subscriber_of(session);
    struct subscriber *subscriber = memory_new(sizeof *subscriber);
    subscriber->session = session;
    subscriber->identity = identity_retain(session->identity);
    subscriptions_init(&subscriber->subscriptions, session);
    list_init(&subscriber->feeds);
    flow_init(&subscriber->flow, &session->worker->router);
    session_attach(session, &subscriber_feature, subscriber);
    return subscriber;
}

static void on_signed_in(struct call *call, const struct answer *answer)
{
    if (answer->link && !bytes_equal(answer->reply.bytes, RESP_OK))
        link_close(answer->link, "it could not sign in again");
    subscribing_finish_if_settled(call->context);
}

/* Each link signs in where it is, so it misses no message. One still in its handshake has heard none. */
static void sign_in_again(struct session *session)
{
    struct subscriber *subscriber = subscriber_of(session);
    if (subscriber->identity == session->identity)
        return;
    struct identity *identity = identity_retain(subscriber->session->identity);
    list_each(item, &subscriber->feeds) {
        struct link *link = CONTAINER_OF(item, struct feed, in_subscriber)->link;
        if (link->state != LINK_READY) {
            link_close(link, "its client has signed in again");
            continue;
        }
        link->lane = identity_lane(identity, PLAIN_RESP3);
        struct call *call = call_new(link->lane, ROUTE_LINK, slice_lend(buffer_bytes(link->lane->sign_in)),
                                     on_signed_in, subscriber);
        call->link = link;
        call->framing = FRAMING_AUTH;
        flow_send(&subscriber->flow, call);
    }
    identity_release(subscriber->identity);
    subscriber->identity = identity;
}

void subscriber_end(struct session *session)
{
    struct subscriber *subscriber = subscriber_of(session);
    if (!subscriber)
        return;
    subscriptions_clear(&subscriber->subscriptions);
    feeds_drop_all(subscriber);
    timer_stop(session->worker->loop, &subscriber->repair);
    timer_stop(session->worker->loop, &subscriber->move);
    identity_release(subscriber->identity);
    free(subscriber);
    session_attach(session, &subscriber_feature, NULL);
}

static void follow_topology(struct session *session)
{
    subscribing_repair_after(subscriber_of(session), 0);
    home_move_if_needed(subscriber_of(session));
}

static void describe(const struct session *session, struct session_summary *summary)
{
    summary->channels = subscriber_count(session, KIND_CHANNEL);
    summary->patterns = subscriber_count(session, KIND_PATTERN);
    summary->shard_channels = subscriber_count(session, KIND_SHARD);
}

struct feature subscriber_feature = {
    .worker_size = sizeof(struct link_account),
    .mode = MODE_SUBSCRIBED,
    .session_ends = subscriber_end,
    .identity_changes = sign_in_again,
    .topology_changes = follow_topology,
    .describe = describe,
};
