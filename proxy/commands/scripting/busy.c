#include "commands/scripting/busy.h"

#include "cluster/link.h"

#define ROUND_US (25 * US_PER_MS)

struct busy_lookout {
    struct service *service;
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
        if (CONTAINER_OF(item, struct call, in_link)->flags & CALL_SCRIPT)
            return true;
    return false;
}

static void on_answered(struct call *call, const struct answer *answer)
{
    struct busy_lookout *busy = call->context;
    struct service *service = busy->service;
    busy->questions--;
    if (!bytes_start_with(answer->reply.bytes, "-BUSY"))
        return;
    links_each(link, &service->router) {
        if (link->node == answer->link->node && is_held_up(link, call->sent_us) && !link->busy.block) {
            link->busy = slice_keep(answer->reply);
            service->router.may_be_busy = true;
        }
    }
}

static void ask(struct busy_lookout *busy, struct node *node)
{
    struct service *service = busy->service;
    struct call *call = call_new(&service->own_lane, ROUTE_NODE, slice_lend(BYTES("*1\r\n$4\r\nPING\r\n")),
                                 on_answered, busy);
    call->node = node;
    call->flags = CALL_PRIVATE;
    busy->questions++;
    flow_send(&service->own_flow, call);
}

/* Rounds go on while shared links have calls, until a link that the last script held up would have closed. */
static void make_round(struct timer *timer)
{
    struct busy_lookout *busy = CONTAINER_OF(timer, struct busy_lookout, round);
    struct service *service = busy->service;
    bool may_ask = busy->questions == 0;
    bool needed = false;
    service->router.may_be_busy = false;
    links_each(link, &service->router) {
        needed |= link->use != LINK_PRIVATE && !list_is_empty(&link->calls);
        if (link->busy.block) {
            service->router.may_be_busy = true;
            link->node->slow_until_us =
                MAX_OF(link->node->slow_until_us, service->loop->now_us + 2 * ROUND_US);
        } else if (may_ask && is_held_up(link, service->loop->now_us)) {
            ask(busy, link->node);
            may_ask = busy->questions < service->router.node_capacity;
        }
    }
    if (needed && service->loop->now_us - busy->script_us < 3 * service->config->cluster.timeout_us)
        timer_start(service->loop, timer, ROUND_US, make_round);
}

void busy_look_out(struct service *service)
{
    struct busy_lookout *busy = feature_in_worker(&busy_feature, service);
    busy->service = service;
    busy->script_us = service->loop->now_us;
    if (!timer_is_running(&busy->round))
        timer_start(service->loop, &busy->round, ROUND_US, make_round);
}

static void stop(struct service *service)
{
    struct busy_lookout *busy = feature_in_worker(&busy_feature, service);
    timer_stop(service->loop, &busy->round);
}

struct feature busy_feature = {.worker_size = sizeof(struct busy_lookout), .worker_stops = stop};
