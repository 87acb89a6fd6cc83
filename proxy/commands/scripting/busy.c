#include "commands/scripting/busy.h"

#include "cluster/link.h"
#include "session/worker_state.h"

#define ROUND_US (25 * US_PER_MS)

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
    struct service *service = call->context;
    service->busy.questions--;
    if (!bytes_start_with(answer->reply.bytes, "-BUSY"))
        return;
    links_each(link, &service->router) {
        if (link->node == answer->link->node && is_held_up(link, call->sent_us) && !link->busy.block) {
            link->busy = slice_keep(answer->reply);
            service->busy.has_seen = true;
        }
    }
}

static void ask(struct service *service, struct node *node)
{
    struct call *call = call_new(&service->own_lane, ROUTE_NODE, slice_lend(BYTES("*1\r\n$4\r\nPING\r\n")),
                                 on_answered, service);
    call->node = node;
    call->flags = CALL_PRIVATE;
    service->busy.questions++;
    flow_send(&service->own_flow, call);
}

/* Rounds go on while shared links have calls, until a link that the last script held up would have closed. */
static void make_round(struct timer *timer)
{
    struct service *service = CONTAINER_OF(timer, struct service, busy.round);
    bool may_ask = service->busy.questions == 0;
    bool needed = false;
    service->busy.has_seen = false;
    links_each(link, &service->router) {
        needed |= link->use != LINK_PRIVATE && !list_is_empty(&link->calls);
        if (link->busy.block) {
            service->busy.has_seen = true;
            link->node->slow_until_us =
                MAX_OF(link->node->slow_until_us, service->loop->now_us + 2 * ROUND_US);
        } else if (may_ask && is_held_up(link, service->loop->now_us)) {
            ask(service, link->node);
            may_ask = service->busy.questions < service->router.node_capacity;
        }
    }
    if (needed && service->loop->now_us - service->busy.script_us < 3 * service->config->cluster.timeout_us)
        timer_start(service->loop, timer, ROUND_US, make_round);
}

void busy_look_out(struct service *service, struct call *call)
{
    call->flags |= CALL_SCRIPT;
    service->busy.script_us = service->loop->now_us;
    if (!timer_is_running(&service->busy.round))
        timer_start(service->loop, &service->busy.round, ROUND_US, make_round);
}

struct bytes busy_error(const struct service *service)
{
    if (!service->busy.has_seen)
        return BYTES("");
    links_each(link, &service->router) {
        if (link->busy.block)
            return link->busy.bytes;
    }
    return BYTES("");
}
