#include "commands/pubsub/subscriber.h"

#include "base/memory.h"
#include "base/random.h"
#include "cluster/link.h"
#include "cluster/redirect.h"
#include "commands/pubsub/events.h"
#include "commands/pubsub/overlap.h"
#include "resp/write.h"
#include "session/identity.h"

#define RETRY_US (50 * US_PER_MS)
#define SAMPLE_US (50 * US_PER_MS)
#define MOVE_RETRY_US US_PER_S

/* Another proxy learns of a new home node from a read of the topology, or from a probe each second. */
#define FOLLOW_US (2 * US_PER_S)

enum {
    FOLLOW_REFRESHES = 3,
    LINKS_PER_MOVE = 16 /* one in so many private links may serve a move, though it be from the reserve */
};

struct feed {
    struct list in_subscriber;
    struct subscriber *subscriber;
    struct link *link;
    struct holdings holdings;
    int64_t node_counts[2]; /* as its node last gave them: channels and patterns, and shard channels */
    bool was_refused;       /* something that a move asked of its node is to be asked again */
};

/* The request that waits for the subscriber, if one does. */
struct pending_subscribe {
    struct request *request;
    subscriber_done *done;
    enum kind kind;
    const struct bytes *names; /* NULL once a node has accepted them */
    size_t count;
    int64_t deadline_us;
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
};

static const char *const subscribe_words[] = {"SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"};
static const char *const unsubscribe_words[] = {"UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"};

static void repair(struct timer *timer);
static void move(struct timer *timer);

static void repair_after(struct subscriber *subscriber, int64_t pause_us)
{
    if (pause_us == 0 || !timer_is_running(&subscriber->repair))
        timer_start(subscriber->session->worker->loop, &subscriber->repair, random_jitter(pause_us), repair);
}

static void move_after(struct subscriber *subscriber, int64_t pause_us)
{
    timer_start(subscriber->session->worker->loop, &subscriber->move, pause_us, move);
}

static struct subscription *find(const struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    return subscriptions_find(&subscriber->subscriptions, kind, name);
}

/* Feeds */

/* Its node has refused or ended it. Returns whether the feed held it. */
static bool lose(struct feed *feed, enum kind kind, struct bytes name)
{
    const struct subscription *subscription = find(feed->subscriber, kind, name);
    return subscription &&
           subscriptions_let_go(&feed->subscriber->subscriptions, &feed->holdings, subscription);
}

static void lose_shard_channel(struct feed *feed, struct bytes name)
{
    if (lose(feed, KIND_SHARD, name)) {
        router_doubt(feed->link->router);
        repair_after(feed->subscriber, 0);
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
    repair_after(feed->subscriber, link->node->failures > 0 ? RETRY_US : RETRY_US / 10);
    if (feed == feed->subscriber->next_home)
        move_after(feed->subscriber, MOVE_RETRY_US);
    free_feed(feed);
}

/* Returns NULL if there is no such node, or no link can be made to it now. */
static struct feed *feed_on_account(struct subscriber *subscriber, struct node *node,
                                    struct link_account *account)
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

static struct feed *feed_from(struct subscriber *subscriber, struct node *node)
{
    return feed_on_account(subscriber, node, &subscriber->session->links);
}

static struct feed *feed_for(struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    struct router *router = &subscriber->session->worker->router;
    if (kind == KIND_SHARD)
        return feed_from(subscriber, router_owner(router, slot_of_key(name)));
    if (!subscriber->home)
        subscriber->home = feed_from(subscriber, router_home(router));
    return subscriber->home;
}

/* A link can serve another client if its node has said that nothing is subscribed on it. */
static void drop_feed(struct feed *feed)
{
    feed->link->spent |= feed->node_counts[0] != 0 || feed->node_counts[1] != 0;
    lane_return(feed->link);
    free_feed(feed);
}

/* A link with a call under way closes as that is cancelled. */
static void drop_feeds(struct subscriber *subscriber)
{
    flow_cancel_all(&subscriber->flow, NULL);
    list_each(item, &subscriber->feeds)
        drop_feed(CONTAINER_OF(item, struct feed, in_subscriber));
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

/* Subscribing */

static void finish_pending(struct subscriber *subscriber, struct bytes error)
{
    struct pending_subscribe pending = subscriber->pending;
    subscriber->pending = (struct pending_subscribe){0};
    pending.done(pending.request, error);
}

static void finish_if_settled(struct subscriber *subscriber)
{
    if (subscriber->pending.request && !subscriber->pending.names && subscriber->flow.order.count == 0)
        finish_pending(subscriber, BYTES(""));
}

/* Returns whether it is worth trying again. */
static bool learn_from(struct subscriber *subscriber, const struct answer *answer)
{
    struct router *router = &subscriber->session->worker->router;
    struct redirect redirect;
    redirect_parse(answer->reply.bytes, &redirect);
    if (redirect.kind == REDIRECT_MOVED && redirect.address.host[0]) {
        struct node *node = router_node(router, &(struct endpoint){.address = redirect.address});
        if (node)
            router_redirect(router, redirect.slot, node, false);
    }
    router_doubt(router);
    if (answer->outcome != OUTCOME_REPLY)
        return bytes_start_with(answer->reply.bytes, "-ERR");
    return redirect.kind != REDIRECT_NONE || bytes_start_with(answer->reply.bytes, "-BUSY");
}

/* Of a call that send_names made. */
static struct bytes first_name(const struct call *call)
{
    const struct subscriber *subscriber = call->context;
    return worker_reread(subscriber->session->worker, call->payload).words[1];
}

static void on_restored(struct call *call, const struct answer *answer)
{
    struct subscriber *subscriber = call->context;
    if (resp_is_error(answer->reply.bytes)) {
        if (!learn_from(subscriber, answer))
            session_doom(subscriber->session, "a node refused to restore its subscriptions");
        else if (answer->link)
            lose(answer->link->listener.context, (enum kind)call->index, first_name(call));
        repair_after(subscriber, RETRY_US);
    }
    finish_if_settled(subscriber);
}

/* For a call that the subscriber can do without, since the link can be replaced. */
static void close_if_refused(struct call *call, const struct answer *answer)
{
    if (answer->link && resp_is_error(answer->reply.bytes))
        link_close(answer->link, "its subscriptions could not be changed");
    finish_if_settled(call->context);
}

/* The node of a next home may refuse what the old one goes on serving. Its link stays open, since it may feed
 * shard channels and events. */
static void on_offered(struct call *call, const struct answer *answer)
{
    if (answer->link && resp_is_error(answer->reply.bytes)) {
        struct feed *feed = answer->link->listener.context;
        lose(feed, (enum kind)call->index, first_name(call));
        feed->was_refused = true;
        repair_after(feed->subscriber, RETRY_US);
    }
    finish_if_settled(call->context);
}

static void restore(struct feed *feed, struct subscription *subscription)
{
    if (subscriptions_hold(&feed->subscriber->subscriptions, &feed->holdings, subscription))
        send_names(feed, subscribe_words[subscription->kind], subscription->kind, &subscription->entry.key, 1,
                   feed == feed->subscriber->next_home ? on_offered : on_restored);
}

/* Each of these two returns false if something is still missing. */

/* Newest first, since one that has just been added is usually all that a feed lacks. */
static bool widen(struct subscriber *subscriber)
{
    const struct router *router = &subscriber->session->worker->router;
    const struct subscriptions *subscriptions = &subscriber->subscriptions;
    bool whole = true;
    for (size_t i = 0; subscriptions->wide_count > 0 && i < router->node_capacity; i++) {
        if (!node_holds_data(router->nodes[i]))
            continue;
        struct feed *feed = feed_from(subscriber, router->nodes[i]);
        whole &= feed != NULL;
        for (struct list *item = subscriptions->wide.previous;
             feed && feed->holdings.wide_count < subscriptions->wide_count; item = item->previous)
            restore(feed, CONTAINER_OF(item, struct subscription, in_wide));
    }
    return whole;
}

/* A shard channel stays where it is held until that node ends it, whatever the slot map says. */
static bool resubscribe(struct subscriber *subscriber, enum kind kind)
{
    bool whole = true;
    list_each(item, &subscriber->subscriptions.by_kind[kind]) {
        struct subscription *subscription = CONTAINER_OF(item, struct subscription, in_kind);
        if (kind == KIND_SHARD && !list_is_empty(&subscription->holdings))
            continue;
        struct feed *feed = feed_for(subscriber, kind, subscription->entry.key);
        whole &= feed != NULL;
        if (feed)
            restore(feed, subscription);
    }
    return whole;
}

static void on_added(struct call *call, const struct answer *answer)
{
    struct subscriber *subscriber = call->context;
    struct pending_subscribe *pending = &subscriber->pending;
    pending->sent = false;
    if (resp_is_error(answer->reply.bytes)) {
        if (learn_from(subscriber, answer) &&
            subscriber->session->worker->loop->now_us < pending->deadline_us)
            repair_after(subscriber, answer->link ? RETRY_US / 10 : RETRY_US);
        else if (bytes_start_with(answer->reply.bytes, "-MOVED"))
            finish_pending(subscriber, BYTES("-TRYAGAIN the channel's slot is still moving\r\n"));
        else
            finish_pending(subscriber, resp_read(answer->reply.bytes).whole);
        return;
    }
    struct feed *feed = answer->link->listener.context;
    for (size_t i = 0; i < pending->count; i++) {
        struct subscription *subscription =
            subscriptions_get(&subscriber->subscriptions, pending->kind, pending->names[i]);
        subscriptions_hold(&subscriber->subscriptions, &feed->holdings, subscription);
        if (subscriber->next_home && pending->kind != KIND_SHARD)
            restore(subscriber->next_home, subscription);
    }
    pending->names = NULL;
    if (!widen(subscriber))
        repair_after(subscriber, RETRY_US);
    finish_if_settled(subscriber);
}

static bool has_room(const struct subscriber *subscriber)
{
    return lane_has_room(&subscriber->session->worker->router, &subscriber->session->links);
}

/* A wide subscription is confirmed without a node that is down, but not for want of private links. */
static bool borrow_for_pending(struct subscriber *subscriber)
{
    const struct pending_subscribe *pending = &subscriber->pending;
    const struct router *router = &subscriber->session->worker->router;
    bool wide = false;
    for (size_t i = 0; i < pending->count; i++)
        wide |= subscription_is_wide(pending->kind, pending->names[i]);
    for (size_t i = 0; wide && i < router->node_capacity; i++)
        if (node_holds_data(router->nodes[i]) && !feed_from(subscriber, router->nodes[i]) &&
            !has_room(subscriber))
            return false;
    return true;
}

static bool send_pending(struct subscriber *subscriber)
{
    struct pending_subscribe *pending = &subscriber->pending;
    struct feed *feed =
        borrow_for_pending(subscriber) ? feed_for(subscriber, pending->kind, pending->names[0]) : NULL;
    if (feed)
        send_names(feed, subscribe_words[pending->kind], pending->kind, pending->names, pending->count,
                   on_added);
    pending->sent = feed != NULL;
    return pending->sent;
}

/* A subscriber that cannot be served must not go on hearing nothing. */
static void note_starvation(struct subscriber *subscriber, bool is_starved)
{
    const struct worker_state *worker = subscriber->session->worker;
    if (!is_starved || subscriber->starved_us == 0)
        subscriber->starved_us = is_starved ? worker->loop->now_us : 0;
    else if (worker->loop->now_us - subscriber->starved_us > worker->config->cluster.timeout_us)
        session_doom(subscriber->session,
                     "its subscriptions cannot be restored within private_links in [limits]");
}

static void repair(struct timer *timer)
{
    struct subscriber *subscriber = CONTAINER_OF(timer, struct subscriber, repair);
    struct router *router = &subscriber->session->worker->router;
    const struct pending_subscribe *pending = &subscriber->pending;
    bool whole = true;
    for (enum kind kind = KIND_CHANNEL; kind < KIND_COUNT; kind++)
        whole &= resubscribe(subscriber, kind);
    whole &= widen(subscriber);
    note_starvation(subscriber, !whole && !has_room(subscriber));
    bool stuck = pending->names && !pending->sent && !send_pending(subscriber);
    if (!whole || stuck) {
        router_doubt(router);
        repair_after(subscriber, RETRY_US);
    }
    if (stuck && !has_room(subscriber))
        finish_pending(subscriber, BYTES("-" ERROR_PRIVATE_LINKS "\r\n"));
    else if (stuck && router->loop->now_us >= pending->deadline_us)
        finish_pending(subscriber, BYTES("-CLUSTERDOWN no node that serves the channel can be reached\r\n"));
    else
        finish_if_settled(subscriber);
}

/* Moving */

static void on_vacated(struct call *call, const struct answer *answer)
{
    struct subscriber *subscriber = call->context;
    struct subscription *kept = answer->link && resp_is_error(answer->reply.bytes)
                                    ? find(subscriber, (enum kind)call->index, first_name(call))
                                    : NULL;
    if (!kept) {
        close_if_refused(call, answer);
        return;
    }
    struct feed *feed = answer->link->listener.context;
    subscriptions_hold(&subscriber->subscriptions, &feed->holdings, kept);
    feed->was_refused = true;
    move_after(subscriber, MOVE_RETRY_US);
    finish_if_settled(subscriber);
}

/* Ends what a feed held as a home. */
static void vacate(struct feed *feed)
{
    feed->was_refused = false;
    list_each(item, &feed->holdings.all) {
        const struct subscription *subscription =
            CONTAINER_OF(item, struct holding, in_holdings)->subscription;
        bool is_wide = list_is_linked(&subscription->in_wide);
        if (subscription->kind == KIND_SHARD || (is_wide && node_holds_data(feed->link->node)))
            continue;
        send_names(feed, unsubscribe_words[subscription->kind], subscription->kind, &subscription->entry.key,
                   1, on_vacated);
        subscriptions_let_go(&feed->subscriber->subscriptions, &feed->holdings, subscription);
    }
}

/* Returns false if a node has yet to answer. */
static bool tidy_feeds(struct subscriber *subscriber)
{
    list_each(item, &subscriber->feeds) {
        struct feed *feed = CONTAINER_OF(item, struct feed, in_subscriber);
        if (feed != subscriber->home && list_is_empty(&feed->holdings.all)) {
            drop_feed(feed);
            continue;
        }
        lane_charge(feed->link, &subscriber->session->links);
        if (feed != subscriber->home && feed->was_refused)
            vacate(feed);
    }
    return subscriber->flow.order.count == 0;
}

/* The links of a worker's moves share an account, which lets a few at a time have one of the reserve. */
static struct link_account *account_of_moves(struct worker_state *worker)
{
    struct link_account *account = feature_in_worker(&subscriber_feature, worker);
    account->most_held = (uint32_t)(worker->config->limits.private_links / LINKS_PER_MOVE);
    return account;
}

/* Also takes up a move that its node has refused. */
static bool begin_move(struct subscriber *subscriber, struct node *node)
{
    struct feed *next = feed_on_account(subscriber, node, account_of_moves(subscriber->session->worker));
    if (!next)
        return false;
    next->was_refused = false;
    subscriber->next_home = next;
    subscriber->overlap = (struct overlap){0};
    for (enum kind kind = KIND_CHANNEL; kind < KIND_SHARD; kind++)
        list_each(item, &subscriber->subscriptions.by_kind[kind])
            restore(next, CONTAINER_OF(item, struct subscription, in_kind));
    return true;
}

/* `stays` is the home or the next one. */
static void end_move(struct subscriber *subscriber, struct feed *stays)
{
    vacate(stays == subscriber->home ? subscriber->next_home : subscriber->home);
    subscriber->home = stays;
    subscriber->next_home = NULL;
}

static void ping(struct feed *feed)
{
    struct buffer *payload = worker_scratch(feed->subscriber->session->worker);
    resp_command_text(payload, "HELLO");
    send_on(feed, payload, FRAMING_COUNTED, 0, close_if_refused);
}

static bool publishers_have_followed(const struct router *router)
{
    return router->loop->now_us - router->home_since_us >=
           FOLLOW_US + FOLLOW_REFRESHES * router->config->cluster.refresh_interval_us;
}

/* Takes one step, with no call under way. Returns the pause before the next, or 0 if none is needed. */
static int64_t step_towards(struct subscriber *subscriber, struct node *node)
{
    struct feed *next = subscriber->next_home;
    if (!next && subscriber->home->link->node == node)
        return tidy_feeds(subscriber) ? 0 : SAMPLE_US;
    if (!next)
        return begin_move(subscriber, node) ? SAMPLE_US : random_jitter(MOVE_RETRY_US);
    if (next->link->node != node) {
        end_move(subscriber, subscriber->home);
    } else if (next->was_refused) {
        begin_move(subscriber, node);
        return MOVE_RETRY_US;
    } else if (!publishers_have_followed(next->link->router)) {
        return SAMPLE_US;
    } else if (overlap_sample(&subscriber->overlap)) {
        end_move(subscriber, next);
    } else {
        ping(subscriber->home);
        ping(next);
    }
    return SAMPLE_US;
}

/* A node that has failed or left may never be level, and is not waited for. */
static void move(struct timer *timer)
{
    struct subscriber *subscriber = CONTAINER_OF(timer, struct subscriber, move);
    struct node *node = subscriber->home ? router_home(&subscriber->session->worker->router) : NULL;
    if (!node)
        return;
    struct link *link = subscriber->home->link;
    int64_t pause_us = SAMPLE_US;
    if (link->node != node && (link->node->failed || !link->node->listed))
        link_close(link, "its node is no longer the home node");
    else if (subscriber->flow.order.count == 0)
        pause_us = step_towards(subscriber, node);
    if (pause_us > 0)
        move_after(subscriber, pause_us);
}

void subscriber_follow_home(struct subscriber *subscriber)
{
    if (!timer_is_running(&subscriber->move))
        move_after(subscriber, 0);
}

/* Requests */

void subscriber_add(struct subscriber *subscriber, enum kind kind, const struct bytes *names, size_t count,
                    struct request *request, subscriber_done *done)
{
    const struct worker_state *worker = subscriber->session->worker;
    subscriber->pending = (struct pending_subscribe){
        request, done, kind, names, count, worker->loop->now_us + worker->config->cluster.timeout_us, false};
    if (!send_pending(subscriber))
        repair_after(subscriber, 0);
}

void subscriber_remove(struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    struct subscription *subscription = find(subscriber, kind, name);
    if (!subscription)
        return;
    list_each(item, &subscription->holdings) {
        struct holdings *holder = CONTAINER_OF(item, struct holding, in_subscription)->holder;
        send_names(CONTAINER_OF(holder, struct feed, holdings), unsubscribe_words[kind], kind, &name, 1,
                   close_if_refused);
    }
    subscriptions_remove(&subscriber->subscriptions, subscription);
}

void subscriber_settle(struct subscriber *subscriber, struct request *request, subscriber_done *done)
{
    subscriber->pending = (struct pending_subscribe){.request = request, .done = done};
    if (subscriber->flow.order.count == 0)
        repair_after(subscriber, 0);
}

bool subscriber_has(const struct subscriber *subscriber, enum kind kind, struct bytes name)
{
    return find(subscriber, kind, name) != NULL;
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
    finish_if_settled(call->context);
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
    drop_feeds(subscriber);
    timer_stop(session->worker->loop, &subscriber->repair);
    timer_stop(session->worker->loop, &subscriber->move);
    identity_release(subscriber->identity);
    free(subscriber);
    session_attach(session, &subscriber_feature, NULL);
}

static void follow_topology(struct session *session)
{
    repair_after(subscriber_of(session), 0);
    subscriber_follow_home(subscriber_of(session));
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
