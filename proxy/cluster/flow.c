#include "cluster/flow.h"

#include "base/random.h"
#include "cluster/link.h"
#include "cluster/order.h"
#include "cluster/retry.h"

#define RETRY_TICK_US (4 * US_PER_MS)
#define LONGEST_PAUSE_US (64 * US_PER_MS)

enum {
    PROMPT_ATTEMPTS = 3,       /* enough for a MOVED and then an ASK */
    HAZARD_SEARCH_LIMIT = 512, /* beyond that, waiting is cheaper than looking */
};

static void pump(struct task *task);

void flow_init(struct flow *flow, struct router *router)
{
    *flow = (struct flow){.router = router, .pump.run = pump};
    list_init(&flow->calls);
    list_init(&flow->due);
    list_init(&flow->resting);
}

/* Bookkeeping */

static inline void count_call(struct flow *flow, const struct call *call, uint32_t change)
{
    bool writes = call->flags & CALL_WRITES;
    flow->count += change;
    flow->writes += writes ? change : 0;
    flow->home_calls += call->route == ROUTE_HOME ? change : 0;
    if (call->flags & CALL_FRAGILE)
        *(writes ? &flow->fragile_writes : &flow->fragile_reads) += change;
    flow->bytes += call->payload.bytes.length * (size_t)(int32_t)change;
}

static void make_fragile(struct call *call)
{
    count_call(call->flow, call, -1U);
    call->flags |= CALL_FRAGILE;
    call->signature = 0;
    count_call(call->flow, call, 1);
}

/* Takes NULL too. */
static void make_due(struct call *call)
{
    if (!call)
        return;
    list_remove(&call->in_link);
    list_append(&call->flow->due, &call->in_link);
    loop_defer(call->flow->router->loop, &call->flow->pump);
}

static void unpark(struct call *call)
{
    struct flow *flow = call->flow;
    call->parked = false;
    order_note_parking(call);
    list_remove(&call->in_link);
    if (--flow->parked == 0) {
        task_cancel(&flow->pump);
        list_remove(&flow->in_troubled);
    }
}

static inline void detach(struct call *call)
{
    if (call->parked)
        unpark(call);
    if (call->queue)
        make_due(order_remove(&call->flow->queues, call));
    count_call(call->flow, call, -1U);
    list_remove(&call->in_flow);
    call_set_node(call, NULL);
}

void flow_cancel(struct call *call)
{
    if (!call->parked)
        link_withdraw(call);
    detach(call);
    call_free(call);
}

void flow_cancel_all(struct flow *flow, const void *context)
{
    list_each(item, &flow->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_flow);
        if (!context || call->context == context)
            flow_cancel(call);
    }
}

bool flow_has_hazard(const struct flow *flow, uint16_t slot, bool writes, uint64_t signature)
{
    if (slot == ANY_SLOT || flow->count > HAZARD_SEARCH_LIMIT)
        return true;
    list_each(item, &flow->calls) {
        const struct call *call = CONTAINER_OF(item, struct call, in_flow);
        if (call->slot == slot && (call->flags & CALL_FRAGILE) && (writes || (call->flags & CALL_WRITES)) &&
            (signature == 0 || signature != call->signature))
            return true;
    }
    return false;
}

void flow_mark_overtaken(const struct call *later)
{
    if (!later->queue || later->route != ROUTE_SLOT || later->flow->writes == 0)
        return;
    list_each(item, &later->queue->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_queue);
        if (call->context == later->context)
            return;
        if (call->parked && !(call->flags & CALL_OVERTAKEN) && ((call->flags | later->flags) & CALL_WRITES) &&
            later->flow->conflict(call, later)) {
            call->flags |= CALL_OVERTAKEN;
            make_due(call);
        }
    }
}

/* Parking: the call is off its link, and waits for the pump to send it again or to report its failure. */

static void on_retry_tick(struct timer *timer)
{
    struct router *router = CONTAINER_OF(timer, struct router, retry);
    list_each(item, &router->troubled_flows) {
        struct flow *flow = CONTAINER_OF(item, struct flow, in_troubled);
        list_join(&flow->due, &flow->resting);
        loop_defer(router->loop, &flow->pump);
    }
    if (!list_is_empty(&router->troubled_flows))
        timer_start(router->loop, timer, RETRY_TICK_US, on_retry_tick);
}

void flow_park(struct call *call, struct bytes failure)
{
    struct flow *flow = call->flow;
    struct router *router = flow->router;
    int64_t now_us = router->loop->now_us;
    /* Time spent blocked is not time lost. */
    if ((call->flags & CALL_BLOCKS) && call->end_offset > 0 && now_us - call->sent_us > LONGEST_PAUSE_US) {
        call->deadline_us = now_us + router->config->cluster.timeout_us;
        call->attempts = 0;
    }
    call->attempts += call->attempts < UINT8_MAX;
    call->retry_us = now_us;
    if (call->attempts >= PROMPT_ATTEMPTS) {
        call->retry_us += random_jitter(MIN_OF(US_PER_MS << MIN_OF(call->attempts, 16), LONGEST_PAUSE_US));
        call->finished |= now_us < flow->impatient_until_us && !(call->flags & CALL_BLOCKS);
    }
    call->finished |= call->route >= ROUTE_NODE;
    call->flags |= CALL_RETRIED;
    call->link = NULL;
    call->end_offset = 0;
    slice_release(&call->failure);
    call->failure = slice_keep(slice_lend(failure));

    if (flow->conflict && flow->queues.count == 0 && flow->parked == 0)
        list_each(item, &flow->calls)
            order_add(&flow->queues, CONTAINER_OF(item, struct call, in_flow));
    call->parked = true;
    flow->parked++;
    order_note_parking(call);
    make_due(order_first_parked(call));
    make_due(call);
    if (!list_is_linked(&flow->in_troubled))
        list_append(&router->troubled_flows, &flow->in_troubled);
    if (!timer_is_running(&router->retry))
        timer_start(router->loop, &router->retry, RETRY_TICK_US, on_retry_tick);
}

/* Sending */

static inline struct node *choose_node(struct call *call, struct router *router)
{
    switch (call->route) {
    case ROUTE_SLOT:
        return call->node ? call->node : router_owner(router, call->slot);
    case ROUTE_ANY:
        return router_any(router);
    case ROUTE_HOME:
        return router_home(router);
    case ROUTE_SHARD:
        return call->attempts > 0 && call->node->slot_count == 0 ? router_owner(router, call->slot)
                                                                 : call->node;
    default:
        return call->node;
    }
}

static inline void transmit(struct call *call)
{
    struct router *router = call->flow->router;
    struct node *node = choose_node(call, router);
    if (size_is_huge(call->payload.bytes.length))
        call->flags = (call->flags | CALL_PRIVATE) & ~CALL_REPLICA;
    struct node *replica = node && (call->flags & CALL_REPLICA) ? router_replica(router, node) : NULL;
    struct link *link = NULL;
    if (replica)
        link = lane_shared(call->lane, replica, true);
    if (node && !link)
        link = (call->flags & CALL_PRIVATE) ? lane_borrow(call->lane, node, call->flow->account)
                                            : lane_shared(call->lane, node, false);
    if (link)
        link_send(link, call);
    else
        retry_note_unsent(call, node);
}

void flow_send(struct flow *flow, struct call *call)
{
    struct router *router = flow->router;
    if (flow->count == 0)
        flow->version = router->version;
    bool half_moved = router->patched && call->route == ROUTE_SLOT && slot_set_has(&router->open, call->slot);
    if (half_moved || (call->flags & CALL_REPLICA)) {
        /* A replica would take a key that has moved on for one that does not exist. */
        call->flags = (call->flags | CALL_FRAGILE) & ~(half_moved ? CALL_REPLICA : 0);
        call->signature = 0;
    }
    call->flow = flow;
    if (call->deadline_us == 0)
        call->deadline_us = router->loop->now_us + router->config->cluster.timeout_us;
    call->outcome = OUTCOME_NOT_RUN;
    if (call->node)
        call->node->references++;
    list_append(&flow->calls, &call->in_flow);
    count_call(flow, call, 1);
    if (flow->conflict && (flow->queues.count > 0 || flow->parked > 0))
        order_add(&flow->queues, call);

    if (call->route != ROUTE_LINK)
        transmit(call);
    else if (call->link->state == LINK_CLOSED)
        retry_note_interrupted(call, call->link->node, false, "the link has closed");
    else
        link_send(call->link, call);
}

static bool has_failed(const struct call *call, int64_t now_us)
{
    return call->finished || (call->flags & CALL_OVERTAKEN) || now_us >= call->deadline_us;
}

static void report_failure(struct call *call, int64_t now_us)
{
    struct flow *flow = call->flow;
    if (flow->conflict && !(call->flags & CALL_BRIEF) && call->route < ROUTE_SHARD &&
        now_us >= call->deadline_us)
        flow->impatient_until_us = now_us + flow->router->config->cluster.timeout_us;
    struct answer answer = {.outcome = call->outcome, .reply = call->failure};
    if (!call->finished && (call->flags & CALL_OVERTAKEN))
        answer.reply =
            slice_lend(BYTES("-TRYAGAIN the cluster changed and a later command on the same key went "
                             "first; this one was not run\r\n"));
    detach(call);
    call->done(call, &answer);
    call_free(call);
}

static bool may_go_again(const struct call *call, int64_t now_us)
{
    struct router *router = call->flow->router;
    if (now_us < call->retry_us || (call->flags & CALL_HELD) || !order_is_its_turn(call))
        return false;
    bool awaits_topology = (call->flags & CALL_ASTRAY) && call->topologies == router->topologies;
    if (awaits_topology)
        router_doubt(router);
    return !awaits_topology;
}

static void resend(struct call *call)
{
    call->flags &= ~CALL_ASTRAY;
    call->flow->router->counters.retries++;
    make_fragile(call);
    unpark(call);
    transmit(call);
}

/* A `done` may cancel other calls or end the flow itself, so each run reports one failure, last, and comes
 * again. */
static void pump(struct task *task)
{
    struct flow *flow = CONTAINER_OF(task, struct flow, pump);
    int64_t now_us = flow->router->loop->now_us;
    for (struct list *item = NULL; (item = list_pop(&flow->due));) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        if (has_failed(call, now_us)) {
            loop_defer(flow->router->loop, task);
            report_failure(call, now_us);
            return;
        }
        if (may_go_again(call, now_us))
            resend(call);
        else
            list_append(&flow->resting, item);
    }
}

/* Answers */

enum remedy flow_amend(struct call *call, struct bytes error)
{
    count_call(call->flow, call, -1U);
    enum remedy remedy = call->amend(call, error);
    count_call(call->flow, call, 1);
    return remedy;
}

void flow_answered(struct call *call, struct link *link, struct slice replies)
{
    struct flow *flow = call->flow;
    bool again = retry_may_apply(call, replies.bytes) && retry_if_turned_back(call, link, replies.bytes);
    /* A node closes a connection after these: a demoted primary those that it unblocks. */
    if (call->flags & CALL_PRIVATE)
        link->spent |= bytes_start_with(replies.bytes, "-UNBLOCKED") ||
                       bytes_start_with(replies.bytes, "-ERR Protocol error");
    if ((call->flags & CALL_PRIVATE) && (again || !(call->flags & CALL_KEEPS_LINK)))
        lane_return(link);
    if (again)
        return;
    if (flow->parked > 0)
        flow_mark_overtaken(call);
    if ((call->flags & CALL_WRITES) && flow->written &&
        (call->route == ROUTE_SLOT || node_holds_data(link->node)))
        write_log_note(flow->written, link->node);
    detach(call);
    call->done(call, &(struct answer){OUTCOME_REPLY, replies, link});
    call_free(call);
}
