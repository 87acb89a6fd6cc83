#include "commands/pubsub/subscribing.h"

#include "base/random.h"
#include "cluster/link.h"
#include "cluster/redirect.h"
#include "cluster/retry.h"
#include "resp/write.h"

#define NEW_PASSWORD_US (1500 * US_PER_MS)

static void repair(struct timer *timer);

void subscribing_repair_after(struct subscriber *subscriber, int64_t pause_us)
{
    if (pause_us == 0 || !timer_is_running(&subscriber->repair))
        timer_start(subscriber->session->worker->loop, &subscriber->repair, random_jitter(pause_us), repair);
}

static void finish_pending(struct subscriber *subscriber, struct bytes error)
{
    struct pending_subscribe pending = subscriber->pending;
    subscriber->pending = (struct pending_subscribe){0};
    pending.done(pending.request, error);
}

void subscribing_finish_if_settled(struct subscriber *subscriber)
{
    if (subscriber->pending.request && !subscriber->pending.names && subscriber->flow.order.count == 0)
        finish_pending(subscriber, BYTES(""));
}

/* `refused_us` is 0 until the first refusal. */
static bool awaits_password(const struct call *call, struct bytes error, int64_t *refused_us)
{
    int64_t now_us = call->flow->router->loop->now_us;
    if (!retry_may_get_new_password(call, error))
        return false;
    if (*refused_us == 0)
        *refused_us = now_us;
    return now_us - *refused_us < NEW_PASSWORD_US;
}

/* Returns whether it is worth trying again. */
static bool learn_from(const struct call *call, const struct answer *answer, int64_t *refused_us)
{
    struct router *router = call->flow->router;
    struct redirect redirect;
    redirect_parse(answer->reply.bytes, &redirect);
    if (redirect.kind == REDIRECT_MOVED && redirect.address.host[0]) {
        struct node *node = router_listed_at(router, &redirect.address);
        if (node)
            router_redirect(router, redirect.slot, node, false);
    }
    router_doubt(router);
    if (answer->outcome != OUTCOME_REPLY)
        return bytes_start_with(answer->reply.bytes, "-ERR") ||
               awaits_password(call, answer->reply.bytes, refused_us);
    return redirect.kind != REDIRECT_NONE || bytes_start_with(answer->reply.bytes, "-BUSY");
}

static void on_restored(struct call *call, const struct answer *answer)
{
    struct subscriber *subscriber = call->context;
    if (resp_is_error(answer->reply.bytes)) {
        if (!learn_from(call, answer, &subscriber->refused_us))
            session_doom(subscriber->session, "a node refused to restore its subscriptions");
        else if (answer->link)
            feed_lose(answer->link->listener.context, (enum kind)call->index, feed_first_name(call));
        subscribing_repair_after(subscriber, REPAIR_RETRY_US);
    } else {
        subscriber->refused_us = 0;
    }
    subscribing_finish_if_settled(subscriber);
}

void subscribing_close_if_refused(struct call *call, const struct answer *answer)
{
    if (answer->link && resp_is_error(answer->reply.bytes))
        link_close(answer->link, "its subscriptions could not be changed");
    subscribing_finish_if_settled(call->context);
}

/* The node of a next home may refuse what the old one goes on serving. Its link stays open, since it may feed
 * shard channels and events. */
static void on_offered(struct call *call, const struct answer *answer)
{
    if (answer->link && resp_is_error(answer->reply.bytes)) {
        struct feed *feed = answer->link->listener.context;
        feed_lose(feed, (enum kind)call->index, feed_first_name(call));
        feed->was_refused = true;
        subscribing_repair_after(feed->subscriber, REPAIR_RETRY_US);
    }
    subscribing_finish_if_settled(call->context);
}

void subscribing_restore(struct feed *feed, struct subscription *subscription)
{
    if (subscriptions_hold(&feed->subscriber->subscriptions, &feed->holdings, subscription))
        feed_subscribe(feed, subscription->kind, &subscription->entry.key, 1,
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
            subscribing_restore(feed, CONTAINER_OF(item, struct subscription, in_wide));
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
            subscribing_restore(feed, subscription);
    }
    return whole;
}

static void on_added(struct call *call, const struct answer *answer)
{
    struct subscriber *subscriber = call->context;
    struct pending_subscribe *pending = &subscriber->pending;
    pending->sent = false;
    if (resp_is_error(answer->reply.bytes)) {
        if (learn_from(call, answer, &pending->refused_us) &&
            subscriber->session->worker->loop->now_us < pending->deadline_us)
            subscribing_repair_after(subscriber, answer->link ? REPAIR_RETRY_US / 10 : REPAIR_RETRY_US);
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
            subscribing_restore(subscriber->next_home, subscription);
    }
    pending->names = NULL;
    if (!widen(subscriber))
        subscribing_repair_after(subscriber, REPAIR_RETRY_US);
    subscribing_finish_if_settled(subscriber);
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
        feed_subscribe(feed, pending->kind, pending->names, pending->count, on_added);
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
    size_t under_way = subscriber->flow.order.count;
    bool whole = true;
    for (enum kind kind = KIND_CHANNEL; kind < KIND_COUNT; kind++)
        whole &= resubscribe(subscriber, kind);
    whole &= widen(subscriber);
    if (whole && subscriber->flow.order.count == under_way)
        subscriber->refused_us = 0; /* nothing needs a password any more */
    note_starvation(subscriber, !whole && !has_room(subscriber));
    bool stuck = pending->names && !pending->sent && !send_pending(subscriber);
    if (!whole || stuck) {
        router_doubt(router);
        subscribing_repair_after(subscriber, REPAIR_RETRY_US);
    }
    if (stuck && !has_room(subscriber))
        finish_pending(subscriber, BYTES("-" ERROR_PRIVATE_LINKS "\r\n"));
    else if (stuck && router->loop->now_us >= pending->deadline_us)
        finish_pending(subscriber, BYTES("-CLUSTERDOWN no node that serves the channel can be reached\r\n"));
    else
        subscribing_finish_if_settled(subscriber);
}

void subscriber_add(struct subscriber *subscriber, enum kind kind, const struct bytes *names, size_t count,
                    struct request *request, subscriber_done *done)
{
    const struct worker_state *worker = subscriber->session->worker;
    subscriber->pending = (struct pending_subscribe){
        .request = request,
        .done = done,
        .kind = kind,
        .names = names,
        .count = count,
        .deadline_us = worker->loop->now_us + worker->config->cluster.timeout_us,
    };
    if (!send_pending(subscriber))
        subscribing_repair_after(subscriber, 0);
}

void subscriber_settle(struct subscriber *subscriber, struct request *request, subscriber_done *done)
{
    subscriber->pending = (struct pending_subscribe){.request = request, .done = done};
    if (subscriber->flow.order.count == 0)
        subscribing_repair_after(subscriber, 0);
}
