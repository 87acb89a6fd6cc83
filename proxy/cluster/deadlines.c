#include "cluster/deadlines.h"

#include "cluster/link.h"
#include "cluster/retry.h"

#define LONGEST_HANDSHAKE_US (3 * US_PER_S)
#define LONGEST_TICK_US (100 * US_PER_MS)
#define HEDGE_US (200 * US_PER_MS)
#define REPLICA_HEDGE_US US_PER_S
#define STRANDED_US US_PER_S
#define SLOW_US (5 * US_PER_S)

static bool is_overdue(const struct call *call, int64_t now_us)
{
    if (call->patience == PATIENCE_BLOCKING && call->end_offset > 0)
        return call->give_up_us > 0 && now_us >= call->give_up_us;
    return now_us >= call->deadline_us;
}

/* Whether another node could answer instead. A replica gets longer, since its read may just be heavy. */
static bool is_worth_hedging(const struct link *link, const struct call *call, int64_t now_us)
{
    int64_t waited_us = now_us - call->sent_us;
    if (link->use == LINK_REPLICA)
        return waited_us > MIN_OF(link->router->config->cluster.timeout_us / 4, REPLICA_HEDGE_US);
    return call_is_hedged(call) && waited_us > HEDGE_US << MIN_OF(call->attempts, 8);
}

static void check_calls(struct link *link, int64_t now_us)
{
    list_each(item, &link->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        bool overdue = call->flow && is_overdue(call, now_us);
        if (!overdue && !(call->flow && is_worth_hedging(link, call, now_us)))
            continue;
        bool queued = call->end_offset > 0;
        link->node->slow_until_us = now_us + SLOW_US;
        router_doubt(link->router);
        link_withdraw(call);
        if (overdue)
            retry_note_timeout(call, link->node, queued);
        else
            retry_note_interrupted(call, link->node, queued, "it is slow to answer");
        if (link->state == LINK_CLOSED)
            return;
    }
}

/* A silent link outlives its first timeout, because only its order keeps a later write behind a late one.
 * Returns whether the link needs watching. */
static bool check_link(struct link *link, int64_t now_us)
{
    const struct call *first = link_first_call(link);
    int64_t timeout_us = link->router->config->cluster.timeout_us;
    int64_t quiet_us = now_us - link->quiet_since_us;
    int64_t silence_us = link->is_stranded ? MIN_OF(timeout_us, STRANDED_US) : 2 * timeout_us;
    if (link->state == LINK_READY &&
        (!first || (first->patience == PATIENCE_BLOCKING && first->give_up_us == 0)))
        return false;
    if (link->state != LINK_READY && quiet_us > MIN_OF(timeout_us, LONGEST_HANDSHAKE_US))
        link_fail(link, "it did not answer a new connection in time");
    else if (link->state == LINK_READY && quiet_us > silence_us && first->patience != PATIENCE_BLOCKING)
        link_fail(link, "it has stopped answering");
    else
        check_calls(link, now_us);
    return true;
}

static void tick(struct timer *timer)
{
    struct router *router = CONTAINER_OF(timer, struct router, deadline_tick);
    bool needed = false;
    links_each(link, router) {
        link_review_doubt(link);
        needed |= link->state != LINK_CLOSED && check_link(link, router->loop->now_us);
    }
    if (needed)
        deadlines_watch(router);
}

void deadlines_watch(struct router *router)
{
    if (!timer_is_running(&router->deadline_tick))
        timer_start(router->loop, &router->deadline_tick,
                    MIN_OF(router->config->cluster.timeout_us / 10 + US_PER_MS, LONGEST_TICK_US), tick);
}
