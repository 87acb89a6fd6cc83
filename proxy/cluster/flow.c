#include "cluster/flow.h"

#include "base/log.h"
#include "base/random.h"
#include "cluster/link.h"
#include "cluster/retry.h"

#define RETRY_TICK_US (4 * US_PER_MS)
#define LONGEST_PAUSE_US (64 * US_PER_MS)

enum {
    PROMPT_ATTEMPTS = 3 /* enough for a MOVED and then an ASK */
};

static void pump(struct task *task);

void flow_init(struct flow *flow, struct router *router)
{
    *flow = (struct flow){.router = router, .usual_node = NO_NODE, .pump.run = pump};
    list_init(&flow->order.calls);
    list_init(&flow->due);
    list_init(&flow->resting);
}

/* Bookkeeping */

/* Takes NULL too. */
static void make_due(struct call *call)
{
    if (!call)
        return;
    list_remove(&call->in_link);
    list_append(&call->flow->due, &call->in_link);
    loop_defer(call->flow->router->loop, &call->flow->pump);
}

/* For a call that is no longer parked. */
static void stop_pumping(struct call *call)
{
    struct flow *flow = call->flow;
    list_remove(&call->in_link);
    if (flow->order.parked == 0) {
        task_cancel(&flow->pump);
        list_remove(&flow->in_troubled);
    }
}

static inline void detach(struct call *call)
{
    struct flow *flow = call->flow;
    make_due(order_remove(&flow->order, call));
    if (call_is_parked(call))
        stop_pumping(call);
    flow->home_calls -= call->route == ROUTE_HOME;
    flow->bytes -= call->payload.bytes.length;
    call_set_node(call, NULL);
}

void flow_cancel(struct call *call)
{
    if (!call_is_parked(call))
        link_withdraw(call);
    detach(call);
    call_free(call);
}

void flow_cancel_all(struct flow *flow, const void *context)
{
    list_each(item, &flow->order.calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_order);
        if (!context || call->context == context)
            flow_cancel(call);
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

static void set_failure(struct call *call, struct bytes failure)
{
    slice_release(&call->failure);
    call->failure = slice_keep(slice_lend(failure));
}

static void plan_pause(struct call *call)
{
    const struct router *router = call->flow->router;
    int64_t now_us = router->loop->now_us;
    /* Time spent blocked is not time lost. */
    if (call->patience == PATIENCE_BLOCKING && call->end_offset > 0 &&
        now_us - call->sent_us > LONGEST_PAUSE_US) {
        call->deadline_us = now_us + router->config->cluster.timeout_us;
        call->attempts = 0;
    }
    call->attempts += call->attempts < UINT8_MAX;
    call->retry_us = now_us;
    if (call->attempts >= PROMPT_ATTEMPTS)
        call->retry_us += random_jitter(MIN_OF(US_PER_MS << MIN_OF(call->attempts, 16), LONGEST_PAUSE_US));
}

/* A call to one node is tried once, as its caller knows best what to do next. But a client's WAIT or SCAN
 * should not fail because a password is being replaced. Only a client's flow has `share_a_key`. */
static bool route_allows_retry(const struct call *call)
{
    if (call->route != ROUTE_NODE)
        return call->route < ROUTE_NODE;
    bool is_for_client = call->flow->order.share_a_key || lane_serves_clients(call->lane);
    return is_for_client && retry_may_get_new_password(call, call->failure.bytes);
}

/* Above all, what may have run is never repeated. */
static bool has_tries_left(const struct call *call)
{
    const struct flow *flow = call->flow;
    bool is_impatient =
        flow->router->loop->now_us < flow->impatient_until_us && call->patience != PATIENCE_BLOCKING;
    return call->outcome == OUTCOME_NOT_RUN && !call->is_last_try && route_allows_retry(call) &&
           !(is_impatient && call->attempts >= PROMPT_ATTEMPTS);
}

void flow_park(struct call *call, enum call_state state, struct bytes failure)
{
    struct flow *flow = call->flow;
    struct router *router = flow->router;
    plan_pause(call);
    set_failure(call, failure);
    call->was_parked = true;
    call->link = NULL;
    call->end_offset = 0;
    call->topologies = router->topologies;
    make_due(order_park(&flow->order, call, has_tries_left(call) ? state : CALL_FAILED));
    make_due(call);
    if (!list_is_linked(&flow->in_troubled))
        list_append(&router->troubled_flows, &flow->in_troubled);
    if (!timer_is_running(&router->retry))
        timer_start(router->loop, &router->retry, RETRY_TICK_US, on_retry_tick);
}

void flow_log(const struct call *call, const char *fate, struct bytes cause)
{
    const char *kind = call->writes ? "write" : "call";
    if (call->route == ROUTE_SLOT)
        log_debug("a %s for slot %u %s after try %u: %.*s", kind, call->slot, fate, call->attempts,
                  (int)cause.length, cause.data);
    else
        log_debug("a %s without a slot %s after try %u: %.*s", kind, fate, call->attempts, (int)cause.length,
                  cause.data);
}

void flow_release(struct call *call, bool goes_again)
{
    call->state = goes_again ? CALL_WAITING : CALL_FAILED;
}

static void fail_overtaken(struct call *call)
{
    call->state = CALL_FAILED;
    flow_log(call, "fails", BYTES("a later command on the same key went first"));
    set_failure(call, BYTES("-TRYAGAIN the cluster changed and a later command on the same key went first; "
                            "this one was not run\r\n"));
    make_due(call);
}

void flow_mark_overtaken(const struct call *later)
{
    order_find_overtaken(&later->flow->order, later, fail_overtaken);
}

/* Sending */

/* A module's command may leave state on its node, such as a search cursor. So a node that is merely slow is
 * kept to, though other commands go round it. */
static struct node *usual_node(const struct call *call)
{
    struct flow *flow = call->flow;
    struct node *node = flow->usual_node == NO_NODE ? NULL : flow->router->nodes[flow->usual_node];
    if (!node || node->slot_count == 0 || node->failed || node_keeps_failing(node))
        node = router_any(flow->router);
    flow->usual_node = node ? node->index : NO_NODE;
    return !node || call->runs_once || router_is_well(flow->router, node) ? node : router_any(flow->router);
}

static inline struct node *choose_node(struct call *call, struct router *router)
{
    switch (call->route) {
    case ROUTE_SLOT:
        return call->node ? call->node : router_owner(router, call->slot);
    case ROUTE_ANY:
        if (call->wants_guard)
            return router_any_guarded(router);
        return call_is_hedged(call) ? router_any(router) : usual_node(call);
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
        call->use = LINK_PRIVATE;
    struct node *replica = node && call->use == LINK_REPLICA ? router_replica(router, node) : NULL;
    struct link *link = NULL;
    if (replica)
        link = lane_shared(call->lane, replica, true);
    if (node && !link)
        link = call->use == LINK_PRIVATE ? lane_borrow(call->lane, node, call->flow->account)
                                         : lane_shared(call->lane, node, false);
    if (link)
        link_send(link, call);
    else
        retry_note_unsent(call, node);
}

void flow_send(struct flow *flow, struct call *call)
{
    struct router *router = flow->router;
    if (flow->order.count == 0)
        flow->version = router->version;
    bool half_moved = router->patched && call->route == ROUTE_SLOT && slot_set_has(&router->open, call->slot);
    if (half_moved || call->use == LINK_REPLICA) {
        call->is_fragile = true;
        call->signature = 0;
    }
    /* A replica would take a key that has moved on for one that does not exist. */
    if (half_moved && call->use == LINK_REPLICA)
        call->use = LINK_SHARED;
    call->flow = flow;
    if (call->deadline_us == 0)
        call->deadline_us = router->loop->now_us + router->config->cluster.timeout_us;
    call->outcome = OUTCOME_NOT_RUN;
    if (call->node)
        call->node->references++;
    order_add(&flow->order, call);
    flow->home_calls += call->route == ROUTE_HOME;
    flow->bytes += call->payload.bytes.length;

    if (call->route != ROUTE_LINK)
        transmit(call);
    else if (call->link->state == LINK_CLOSED)
        retry_note_interrupted(call, call->link->node, false, "the link has closed");
    else
        link_send(call->link, call);
}

static void report_failure(struct call *call, int64_t now_us)
{
    struct flow *flow = call->flow;
    if (call->state != CALL_FAILED)
        flow_log(call, "fails", BYTES("its time has run out"));
    if (flow->order.share_a_key && call->patience != PATIENCE_BRIEF && call->route < ROUTE_SHARD &&
        now_us >= call->deadline_us)
        flow->impatient_until_us = now_us + flow->router->config->cluster.timeout_us;
    detach(call);
    call->done(call, &(struct answer){.outcome = call->outcome, .reply = call->failure});
    call_free(call);
}

static bool may_go_again(const struct call *call, int64_t now_us)
{
    struct router *router = call->flow->router;
    if (now_us < call->retry_us || call->state == CALL_HELD || !order_is_its_turn(call))
        return false;
    bool awaits_topology = call->state == CALL_ASTRAY && call->topologies == router->topologies;
    if (awaits_topology)
        router_doubt(router);
    return !awaits_topology;
}

static void resend(struct call *call)
{
    call->flow->router->counters.retries++;
    order_unpark(&call->flow->order, call);
    stop_pumping(call);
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
        if (call->state == CALL_FAILED || now_us >= call->deadline_us) {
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
    call->flow->bytes -= call->payload.bytes.length;
    enum remedy remedy = call->amend(call, error);
    call->flow->bytes += call->payload.bytes.length;
    return remedy;
}

void flow_answered(struct call *call, struct link *link, struct slice replies)
{
    struct flow *flow = call->flow;
    bool again = retry_may_apply(call, replies.bytes) && retry_if_turned_back(call, link, replies.bytes);
    /* A node closes a connection after these: a demoted primary those that it unblocks. */
    if (call->use == LINK_PRIVATE)
        link->spent |= bytes_start_with(replies.bytes, "-UNBLOCKED") ||
                       bytes_start_with(replies.bytes, "-ERR Protocol error");
    link->spent |= call->spends_link;
    if (call->use == LINK_PRIVATE && (again || !call->keeps_link))
        lane_return(link);
    if (again)
        return;
    if (flow->order.parked > 0)
        flow_mark_overtaken(call);
    if (call->writes && flow->written && (call->route == ROUTE_SLOT || node_holds_data(link->node)))
        write_log_note(flow->written, link->node);
    detach(call);
    call->done(call, &(struct answer){OUTCOME_REPLY, replies, link});
    call_free(call);
}
