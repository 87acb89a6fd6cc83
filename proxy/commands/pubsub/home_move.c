#include "commands/pubsub/home_move.h"

#include "base/random.h"
#include "cluster/link.h"
#include "commands/pubsub/subscribing.h"
#include "resp/write.h"

#define SAMPLE_US (50 * US_PER_MS)

/* Another proxy learns of a new home node from a read of the topology, or from a probe each second. */
#define FOLLOW_US (2 * US_PER_S)

enum {
    FOLLOW_REFRESHES = 3,
    LINKS_PER_MOVE = 16 /* one in so many private links may serve a move, though it be from the reserve */
};

static void on_vacated(struct call *call, const struct answer *answer)
{
    struct subscriber *subscriber = call->context;
    struct subscription *kept =
        answer->link && resp_is_error(answer->reply.bytes)
            ? subscriber_find(subscriber, (enum kind)call->index, feed_first_name(call))
            : NULL;
    if (!kept) {
        subscribing_close_if_refused(call, answer);
        return;
    }
    struct feed *feed = answer->link->listener.context;
    subscriptions_hold(&subscriber->subscriptions, &feed->holdings, kept);
    feed->was_refused = true;
    home_move_after(subscriber, MOVE_RETRY_US);
    subscribing_finish_if_settled(subscriber);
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
        feed_unsubscribe(feed, subscription->kind, subscription->entry.key, on_vacated);
        subscriptions_let_go(&feed->subscriber->subscriptions, &feed->holdings, subscription);
    }
}

/* Returns false if a node has yet to answer. */
static bool tidy_feeds(struct subscriber *subscriber)
{
    list_each(item, &subscriber->feeds) {
        struct feed *feed = CONTAINER_OF(item, struct feed, in_subscriber);
        if (feed != subscriber->home && list_is_empty(&feed->holdings.all)) {
            feed_drop(feed);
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
    next->link->awaits_messages = true;
    subscriber->next_home = next;
    subscriber->overlap = (struct overlap){0};
    for (enum kind kind = KIND_CHANNEL; kind < KIND_SHARD; kind++)
        list_each(item, &subscriber->subscriptions.by_kind[kind])
            subscribing_restore(next, CONTAINER_OF(item, struct subscription, in_kind));
    return true;
}

/* `stays` is the home or the next one. */
static void end_move(struct subscriber *subscriber, struct feed *stays)
{
    vacate(stays == subscriber->home ? subscriber->next_home : subscriber->home);
    subscriber->home = stays;
    subscriber->next_home = NULL;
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
        feed_ping(subscriber->home, subscribing_close_if_refused);
        feed_ping(next, subscribing_close_if_refused);
    }
    return SAMPLE_US;
}

/* A node that has failed or left, or is still loading, may never be level, and is not waited for. */
static bool may_be_deaf(const struct link *link)
{
    return link->node->failed || !link->node->listed || link->node->is_loading;
}

static void move(struct timer *timer)
{
    struct subscriber *subscriber = CONTAINER_OF(timer, struct subscriber, move);
    struct node *node = subscriber->home ? router_home(&subscriber->session->worker->router) : NULL;
    if (!node)
        return;
    struct link *link = subscriber->home->link;
    int64_t pause_us = SAMPLE_US;
    if (link->node != node && may_be_deaf(link))
        link_close(link, "its node is no longer the home node");
    else if (subscriber->flow.order.count == 0)
        pause_us = step_towards(subscriber, node);
    if (pause_us > 0)
        home_move_after(subscriber, pause_us);
}

void home_move_after(struct subscriber *subscriber, int64_t pause_us)
{
    timer_start(subscriber->session->worker->loop, &subscriber->move, pause_us, move);
}

void home_move_if_needed(struct subscriber *subscriber)
{
    if (!timer_is_running(&subscriber->move))
        home_move_after(subscriber, 0);
}
