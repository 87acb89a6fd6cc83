#include "commands/pubsub/feed.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "commands/pubsub/events.h"
#include "commands/pubsub/home_move.h"
#include "commands/pubsub/subscribing.h"
#include "resp/write.h"
#include "session/identity.h"

bool feed_lose(struct feed *feed, enum kind kind, struct bytes name)
{
    const struct subscription *subscription = subscriber_find(feed->subscriber, kind, name);
    return subscription &&
           subscriptions_let_go(&feed->subscriber->subscriptions, &feed->holdings, subscription);
}

static void lose_shard_channel(struct feed *feed, struct bytes name)
{
    if (feed_lose(feed, KIND_SHARD, name)) {
        router_doubt(feed->link->router);
        subscribing_repair_after(feed->subscriber, 0);
    }
}

/* Of a message that every node hears: whether this is the copy for the client. */
static bool take_broadcast(struct feed *feed, struct bytes push)
{
    struct subscriber *subscriber = feed->subscriber;
    if (subscriber->next_home && (feed == subscriber->home || feed == subscriber->next_home))
        overlap_hear(&subscriber->overlap, feed == subscriber->next_home, push);
    return feed == subscriber->home;
}

/* Feeds always speak RESP3, where a message cannot be taken for a reply. It differs from RESP2's in its first
 * byte. */
static void on_pushed(void *context, struct link *link, struct slice push)
{
    struct feed *feed = context;
    struct session *session = feed->subscriber->session;
    struct bytes rest = push.bytes;
    bytes_split(&rest, '\n');
    struct bytes type = resp_next(&rest).text;
    struct bytes channel = resp_next(&rest).text;
    if (bytes_is(type, "pmessage")) {
        channel = resp_next(&rest).text;
    } else if (!bytes_is(type, "message") && !bytes_is(type, "smessage")) {
        if (bytes_contain(type, "subscribe"))
            feed->node_counts[bytes_is(type, "ssubscribe") || bytes_is(type, "sunsubscribe")] =
                resp_next(&rest).number;
        if (bytes_is(type, "sunsubscribe"))
            lose_shard_channel(feed, channel);
        return;
    }
    if (!bytes_is(type, "smessage") &&
        !(events_use_channel(channel)
              ? events_take_from(session->worker, link->node, channel, resp_next(&rest).text)
              : take_broadcast(feed, push.bytes)))
        return;
    if (session->protocol == 2)
        *(char *)push.bytes.data = '*';
    session_push(session, push);
}

static void free_feed(struct feed *feed)
{
    struct subscriber *subscriber = feed->subscriber;
    subscriptions_let_all_go(&subscriber->subscriptions, &feed->holdings);
    if (feed == subscriber->home)
        subscriber->home = subscriber->next_home;
    if (feed == subscriber->next_home || subscriber->home == subscriber->next_home)
        subscriber->next_home = NULL;
    list_remove(&feed->in_subscriber);
    free(feed);
}

static void on_lost(void *context, struct link *link)
{
    struct feed *feed = context;
    subscribing_repair_after(feed->subscriber,
                             link->node->failures > 0 ? REPAIR_RETRY_US : REPAIR_RETRY_US / 10);
    if (feed == feed->subscriber->next_home)
        home_move_after(feed->subscriber, MOVE_RETRY_US);
    free_feed(feed);
}

struct feed *feed_on_account(struct subscriber *subscriber, struct node *node, struct link_account *account)
{
    list_each(item, &subscriber->feeds) {
        struct feed *feed = CONTAINER_OF(item, struct feed, in_subscriber);
        if (feed->link->node == node)
            return feed;
    }
    struct link *link =
        node ? lane_borrow(identity_lane(subscriber->identity, PLAIN_RESP3), node, account) : NULL;
    if (!link)
        return NULL;
    struct feed *feed = memory_new(sizeof *feed);
    *feed = (struct feed){.subscriber = subscriber, .link = link};
    list_init(&feed->holdings.all);
    link->listener = (struct link_listener){on_pushed, on_lost, feed};
    list_append(&subscriber->feeds, &feed->in_subscriber);
    return feed;
}

struct feed *feed_from(struct subscriber *subscriber, struct node *node)
{
    return feed_on_account(subscriber, node, &subscriber->session->links);
}

struct feed *feed_for(struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    struct router *router = &subscriber->session->worker->router;
    if (kind == KIND_SHARD)
        return feed_from(subscriber, router_owner(router, slot_of_key(name)));
    if (!subscriber->home)
        subscriber->home = feed_from(subscriber, router_home(router));
    if (subscriber->home)
        subscriber->home->link->awaits_messages = true;
    return subscriber->home;
}

/* A link can serve another client if its node has said that nothing is subscribed on it. */
void feed_drop(struct feed *feed)
{
    feed->link->spent |= feed->node_counts[0] != 0 || feed->node_counts[1] != 0;
    lane_return(feed->link);
    free_feed(feed);
}

/* A link with a call under way closes as that is cancelled. */
void feeds_drop_all(struct subscriber *subscriber)
{
    flow_cancel_all(&subscriber->flow, NULL);
    list_each(item, &subscriber->feeds)
        feed_drop(CONTAINER_OF(item, struct feed, in_subscriber));
}

static void send_on(struct feed *feed, const struct buffer *payload, enum framing framing, uint32_t index,
                    call_done *done)
{
    struct call *call =
        call_new(feed->link->lane, ROUTE_LINK, slice_lend(buffer_bytes(payload)), done, feed->subscriber);
    call->link = feed->link;
    call->framing = framing;
    call->index = index;
    flow_send(&feed->subscriber->flow, call);
}

/* These commands answer with pushes, or with one error. HELLO, which every user may send, marks their end. */
static void send_names(struct feed *feed, const char *word, enum kind kind, const struct bytes *names,
                       size_t count, call_done *done)
{
    struct buffer *payload = worker_scratch(feed->subscriber->session->worker);
    resp_array(payload, count + 1);
    resp_bulk_text(payload, word);
    for (size_t i = 0; i < count; i++)
        resp_bulk(payload, names[i]);
    resp_command_text(payload, "HELLO");
    send_on(feed, payload, FRAMING_PUSHED, kind, done);
}

void feed_subscribe(struct feed *feed, enum kind kind, const struct bytes *names, size_t count,
                    call_done *done)
{
    static const char *const words[] = {"SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"};
    send_names(feed, words[kind], kind, names, count, done);
}

void feed_unsubscribe(struct feed *feed, enum kind kind, struct bytes name, call_done *done)
{
    static const char *const words[] = {"UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"};
    send_names(feed, words[kind], kind, &name, 1, done);
}

void feed_ping(struct feed *feed, call_done *done)
{
    struct buffer *payload = worker_scratch(feed->subscriber->session->worker);
    resp_command_text(payload, "HELLO");
    send_on(feed, payload, FRAMING_COUNTED, 0, done);
}

struct bytes feed_first_name(const struct call *call)
{
    const struct subscriber *subscriber = call->context;
    return worker_reread(subscriber->session->worker, call->payload).words[1];
}
