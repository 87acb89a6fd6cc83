#include "cluster/flow.h"

#include "base/random.h"
#include "cluster/link.h"
#include "cluster/redirect.h"
#include "resp/value.h"
#include "resp/write.h"

#include <inttypes.h>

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

static void set_node(struct call *call, struct node *node)
{
    if (call->node)
        call->node->references--;
    if (node)
        node->references++;
    call->node = node;
}

static void make_fragile(struct call *call)
{
    count_call(call->flow, call, -1U);
    call->flags |= CALL_FRAGILE;
    call->signature = 0;
    count_call(call->flow, call, 1);
}

static inline void detach(struct call *call)
{
    count_call(call->flow, call, -1U);
    list_remove(&call->in_flow);
    set_node(call, NULL);
}

static void unpark(struct flow *flow)
{
    if (--flow->parked == 0) {
        task_cancel(&flow->pump);
        list_remove(&flow->in_troubled);
    }
}

void flow_cancel(struct call *call)
{
    if (call->link)
        link_withdraw(call);
    else
        unpark(call->flow);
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

/* `later` has run, or may have. */
static void mark_overtaken(const struct call *later)
{
    struct flow *flow = later->flow;
    if (!flow->conflict || later->route != ROUTE_SLOT)
        return;
    for (struct list *item = flow->calls.next; item != &later->in_flow; item = item->next) {
        struct call *call = CONTAINER_OF(item, struct call, in_flow);
        if (!call->link && call->route == ROUTE_SLOT && call->slot == later->slot &&
            ((call->flags | later->flags) & CALL_WRITES) && flow->conflict(call, later))
            call->flags |= CALL_OVERTAKEN;
    }
}

/* Parking: the call is off its link, and waits for the pump to send it again or to report its failure. */

static void on_retry_tick(struct timer *timer)
{
    struct router *router = CONTAINER_OF(timer, struct router, retry);
    list_each(item, &router->troubled_flows)
        loop_defer(router->loop, &CONTAINER_OF(item, struct flow, in_troubled)->pump);
    if (!list_is_empty(&router->troubled_flows))
        timer_start(router->loop, timer, RETRY_TICK_US, on_retry_tick);
}

static void park(struct call *call, struct bytes failure)
{
    struct flow *flow = call->flow;
    struct router *router = flow->router;
    int64_t now_us = router->loop->now_us;
    if ((call->flags & CALL_BLOCKS) && call->end_offset > 0 && now_us - call->sent_us > LONGEST_PAUSE_US) {
        call->deadline_us =
            now_us + router->config->cluster.timeout_us; /* time spent blocked is not time lost */
        call->attempts = 0;
    }
    call->attempts += call->attempts < UINT8_MAX;
    call->retry_us = now_us;
    if (call->attempts >= PROMPT_ATTEMPTS)
        call->retry_us += random_jitter(MIN_OF(US_PER_MS << MIN_OF(call->attempts, 16), LONGEST_PAUSE_US));
    call->finished |= call->route >= ROUTE_NODE;
    call->flags |= CALL_RETRIED;
    call->link = NULL;
    call->end_offset = 0;
    slice_release(&call->failure);
    call->failure = slice_keep(slice_lend(failure));

    flow->parked++;
    loop_defer(router->loop, &flow->pump);
    if (!list_is_linked(&flow->in_troubled))
        list_append(&router->troubled_flows, &flow->in_troubled);
    if (!timer_is_running(&router->retry))
        timer_start(router->loop, &router->retry, RETRY_TICK_US, on_retry_tick);
}

__attribute__((format(printf, 2, 3))) static void park_with(struct call *call, const char *format, ...)
{
    struct buffer error = {0};
    va_list arguments;
    va_start(arguments, format);
    resp_verror(&error, format, arguments);
    va_end(arguments);
    park(call, buffer_bytes(&error));
    buffer_free(&error);
}

/* Returns the words that tell a client what became of the call. */
static const char *judge(struct call *call, bool sent)
{
    if (!(call->flags & CALL_WRITES))
        return "";
    if (!sent)
        return "; the command was not run";
    call->finished = true;
    call->outcome = OUTCOME_UNKNOWN;
    call->flow->router->counters.unknown_outcomes++;
    mark_overtaken(call);
    return "; the write may have been applied";
}

static void forget_redirect(struct call *call)
{
    call->flags &= (uint16_t) ~(CALL_ASKING | CALL_REPLICA);
    if (call->route == ROUTE_SLOT)
        set_node(call, NULL);
}

void flow_interrupted(struct call *call, const struct node *node, bool sent, const char *cause)
{
    const char *fate = judge(call, sent);
    forget_redirect(call);
    park_with(call, "ERR node %s %s (%s)%s", node->name,
              sent ? "was lost before it answered" : "is unreachable", cause, fate);
}

void flow_timed_out(struct call *call, const struct node *node, bool sent)
{
    struct router *router = call->flow->router;
    int64_t timeout_ms = router->config->cluster.timeout_us / US_PER_MS;
    bool whole_seconds = timeout_ms % 1000 == 0;
    const char *fate = judge(call, sent);
    router->counters.timeouts++;
    call->finished = true;
    park_with(call, "ERR node %s did not answer in %" PRId64 "%s%s", node->name,
              whole_seconds ? timeout_ms / 1000 : timeout_ms, whole_seconds ? "s" : "ms", fate);
}

void flow_refused(struct call *call, struct bytes error)
{
    call->finished = true;
    park(call, error);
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

static void park_unsent(struct call *call, struct node *node)
{
    struct router *router = call->flow->router;
    router_doubt(router);
    if (!node) {
        park_with(call, "CLUSTERDOWN Hash slot not served");
    } else if (node->redial_us > router->loop->now_us) {
        flow_interrupted(call, node, false, node->last_failure);
    } else {
        call->finished = true;
        park_with(call, ERROR_PRIVATE_LINKS);
    }
}

static inline void transmit(struct call *call)
{
    struct router *router = call->flow->router;
    struct node *node = choose_node(call, router);
    struct node *replica = node && (call->flags & CALL_REPLICA) ? router_replica(router, node) : NULL;
    struct link *link = NULL;
    if (replica)
        link = lane_shared(call->lane, replica, true);
    if (node && !link)
        link = (call->flags & CALL_PRIVATE) ? lane_borrow(call->lane, node)
                                            : lane_shared(call->lane, node, false);
    if (link)
        link_send(link, call);
    else
        park_unsent(call, node);
}

void flow_send(struct flow *flow, struct call *call)
{
    struct router *router = flow->router;
    if (flow->count == 0)
        flow->version = router->version;
    if (call->route == ROUTE_SLOT &&
        ((call->flags & CALL_REPLICA) || (router->patched && slot_set_has(&router->open, call->slot)))) {
        call->flags |= CALL_FRAGILE;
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

    if (call->route != ROUTE_LINK)
        transmit(call);
    else if (call->link->state == LINK_CLOSED)
        flow_interrupted(call, call->link->node, false, "the link has closed");
    else
        link_send(call->link, call);
}

static bool has_failed(const struct call *call, int64_t now_us)
{
    return call->finished || (call->flags & CALL_OVERTAKEN) || now_us >= call->deadline_us;
}

static void report_failure(struct call *call)
{
    struct answer answer = {.outcome = call->outcome, .reply = call->failure};
    if (!call->finished && (call->flags & CALL_OVERTAKEN))
        answer.reply =
            slice_lend(BYTES("-TRYAGAIN the cluster changed and a later command on the same key went "
                             "first; this one was not run\r\n"));
    unpark(call->flow);
    detach(call);
    call->done(call, &answer);
    call_free(call);
}

/* Calls that must keep their order share a queue: one for each slot, and one for the home node. */
struct queues {
    struct slot_set slots;
    bool home;
};

/* Marks the call's queue as busy, and returns whether it was free. */
static bool claim_queue(struct queues *queues, const struct call *call)
{
    bool was_free = true;
    if (call->route == ROUTE_SLOT && call->flow->conflict) {
        was_free = !slot_set_has(&queues->slots, call->slot);
        slot_set_add(&queues->slots, call->slot);
    } else if (call->route == ROUTE_HOME) {
        was_free = !queues->home;
        queues->home = true;
    }
    return was_free;
}

/* A call still on a link holds its queue even if it is younger: until it returns, nobody knows whether it
 * overtook. */
static void resend_due(struct flow *flow, int64_t now_us)
{
    struct queues queues = {0};
    list_each(item, &flow->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_flow);
        if (call->link)
            claim_queue(&queues, call);
    }
    list_each(item, &flow->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_flow);
        if (call->link || has_failed(call, now_us) || !claim_queue(&queues, call) ||
            now_us < call->retry_us || (call->flags & CALL_HELD))
            continue;
        flow->router->counters.retries++;
        make_fragile(call);
        flow->parked--;
        transmit(call);
    }
    if (flow->parked == 0)
        list_remove(&flow->in_troubled);
}

/* A `done` may cancel other calls or end the flow itself, so each run reports one failure, last, and comes
 * again. */
static void pump(struct task *task)
{
    struct flow *flow = CONTAINER_OF(task, struct flow, pump);
    int64_t now_us = flow->router->loop->now_us;
    list_each(item, &flow->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_flow);
        if (!call->link && has_failed(call, now_us)) {
            loop_defer(flow->router->loop, task);
            report_failure(call);
            return;
        }
    }
    resend_due(flow, now_us);
}

/* Answers */

/* Of several replies, as for a transaction, the first error counts, provided that the last shows that nothing
 * ran. */
static struct bytes find_refusal(const struct call *call, struct bytes replies)
{
    if (call->replies == 1)
        return resp_is_error(replies) ? replies : BYTES("");
    struct bytes first = BYTES("");
    struct bytes last = first;
    while (replies.length > 0) {
        last = resp_next(&replies).whole;
        if (first.length == 0 && resp_is_error(last))
            first = last;
    }
    return resp_is_error(last) ? first : BYTES("");
}

static void follow(struct call *call, const struct link *link, const struct redirect *redirect)
{
    struct router *router = call->flow->router;
    struct endpoint target = {.address = redirect->address};
    if (!target.address.host[0])
        memcpy(target.address.host, link->node->endpoint.address.host, HOST_SIZE);
    struct node *node = router_node(router, &target);
    bool asked = redirect->kind == REDIRECT_ASK;
    /* An importing node sends a call back to the source only if ASKING was refused, or the move was given up.
     */
    if (node && (asked || !(call->flags & CALL_ASKING) || node != router_owner(router, call->slot)))
        router_redirect(router, call->slot, node, asked);
    forget_redirect(call);
    if (node && asked) {
        set_node(call, node);
        call->flags |= CALL_ASKING;
    }
    park_with(call, "TRYAGAIN slot %u is still moving; the command was not run", call->slot);
}

static bool ask_to_amend(struct call *call, struct bytes error)
{
    count_call(call->flow, call, -1U);
    bool again = call->amend(call, error);
    count_call(call->flow, call, 1);
    return again;
}

/* Parks the call, and returns true, if the error means that it did not run and may yet. */
static bool retry_after(struct call *call, const struct link *link, struct bytes error)
{
    struct redirect redirect;
    redirect_parse(error, &redirect);
    bool amended = call->amend && ask_to_amend(call, error);
    if (redirect.kind == REDIRECT_MOVED || redirect.kind == REDIRECT_ASK) {
        if (call->route != ROUTE_SLOT || redirect.slot != call->slot)
            return false;
        follow(call, link, &redirect);
        return true;
    }
    if (redirect.kind == REDIRECT_NONE && !amended)
        return false;
    if (redirect.kind == REDIRECT_HALF_MOVED && call->route == ROUTE_SLOT)
        router_mark_open(call->flow->router, call->slot);
    if (redirect.kind == REDIRECT_LATER)
        router_doubt(call->flow->router);
    forget_redirect(call);
    park(call, error);
    return true;
}

void flow_answered(struct call *call, struct link *link, struct slice replies)
{
    struct flow *flow = call->flow;
    struct bytes refusal = call->route < ROUTE_NODE ? find_refusal(call, replies.bytes) : BYTES("");
    bool again = refusal.length > 0 && retry_after(call, link, refusal);
    /* A demoted primary closes the connections that it unblocks, so the call must not go there again. */
    if (again && (call->flags & CALL_BLOCKS) && bytes_start_with(refusal, "-UNBLOCKED"))
        link_close(link, "its node has become a replica");
    if ((call->flags & CALL_PRIVATE) && (again || !(call->flags & CALL_KEEPS_LINK)))
        lane_return(link);
    if (again)
        return;
    if (flow->parked > 0) {
        mark_overtaken(call);
        loop_defer(flow->router->loop, &flow->pump);
    }
    if (call->flags & CALL_WRITES)
        flow->written |= node_bit(link->node);
    detach(call);
    call->done(call, &(struct answer){OUTCOME_REPLY, replies, link});
    call_free(call);
}
