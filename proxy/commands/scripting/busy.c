#include "commands/scripting/busy.h"

#include "cluster/link.h"
#include "resp/write.h"

#define ROUND_US (25 * US_PER_MS)

struct busy_detector {
    struct worker_state *worker;
    struct timer round;
    int64_t script_us; /* when the last script was sent */
    size_t questions;  /* that are under way */
};

/* The script need not be the first call: a node also keeps back the replies that came just before it. */
static bool is_held_up(const struct link *link, int64_t now_us)
{
    if (link->state != LINK_READY || link->use == LINK_PRIVATE || now_us - link->quiet_since_us < ROUND_US)
        return false;
    list_each(item, &link->calls)
        if (CONTAINER_OF(item, struct call, in_link)->runs_script)
            return true;
    return false;
}

static void on_answered(struct call *call, const struct answer *answer)
{
    struct busy_detector *busy = call->context;
    struct worker_state *worker = busy->worker;
    busy->questions--;
    if (!bytes_start_with(answer->reply.bytes, "-BUSY"))
        return;
    links_each(link, &worker->router) {
        if (link->node == answer->link->node && is_held_up(link, call->sent_us) && !link->busy.block) {
            link->busy = slice_keep(answer->reply);
            worker->router.may_be_busy = true;
        }
    }
}

static void ask(struct busy_detector *busy, struct node *node)
{
    struct worker_state *worker = busy->worker;
    struct call *call = call_new(worker->own_lane, ROUTE_NODE, slice_lend(RESP_PING), on_answered, busy);
    call->node = node;
    call->use = LINK_PRIVATE;
    busy->questions++;
    flow_send(&worker->own_flow, call);
}

/* Rounds go on while shared links have calls, until a link that the last script held up would have closed. */
static void make_round(struct timer *timer)
{
    struct busy_detector *busy = CONTAINER_OF(timer, struct busy_detector, round);
    struct worker_state *worker = busy->worker;
    bool may_ask = busy->questions == 0;
    bool needed = false;
    worker->router.may_be_busy = false;
    links_each(link, &worker->router) {
        needed |= link->use != LINK_PRIVATE && !list_is_empty(&link->calls);
        if (link->busy.block) {
            worker->router.may_be_busy = true;
            link->node->slow_until_us =
                MAX_OF(link->node->slow_until_us, worker->loop->now_us + 2 * ROUND_US);
        } else if (may_ask && is_held_up(link, worker->loop->now_us)) {
            ask(busy, link->node);
            may_ask = busy->questions < worker->router.node_capacity;
        }
    }
    if (needed && worker->loop->now_us - busy->script_us < 3 * worker->config->cluster.timeout_us)
        timer_start(worker->loop, timer, ROUND_US, make_round);
}

void busy_look_out(struct worker_state *worker)
{
    struct busy_detector *busy = feature_in_worker(&busy_feature, worker);
    busy->worker = worker;
    busy->script_us = worker->loop->now_us;
    if (!timer_is_running(&busy->round))
        timer_start(worker->loop, &busy->round, ROUND_US, make_round);
}

static void stop(struct worker_state *worker)
{
    struct busy_detector *busy = feature_in_worker(&busy_feature, worker);
    timer_stop(worker->loop, &busy->round);
}

struct feature busy_feature = {.worker_size = sizeof(struct busy_detector), .worker_stops = stop};
