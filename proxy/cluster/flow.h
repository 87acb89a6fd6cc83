/* One client's calls. It sends each to its node, and again for as long as it is known not to have run.
 * cluster/retry decides what becomes of a call that got no answer, and cluster/order when it may go again. */
#pragma once

#include "cluster/lane.h"
#include "cluster/order.h"
#include "cluster/write_log.h"

struct flow {
    struct router *router;
    struct link_account *account; /* for the links that it borrows; see lane_has_room */
    struct write_log *written;    /* optional */
    struct order order;
    uint64_t version; /* the router's, when the oldest call started */
    uint32_t home_calls;
    uint16_t usual_node; /* the index of the node for its calls without a slot, or NO_NODE */
    size_t bytes;        /* of the payloads */
    /* Set when a call runs out of time. Those that were held up behind it have waited too, and get only
     * prompt retries, or a pipeline to a dead node would take a timeout for each. The owner clears it once
     * nothing is held up. */
    int64_t impatient_until_us;

    /* Each parked call is in one of these. The pump looks at those that are due; a timer makes all due. */
    struct list due, resting;
    struct task pump;
    struct list in_troubled;
};

void flow_init(struct flow *flow, struct router *router);

/* Takes the call. Its `done` runs once, never from within a call to this folder. */
void flow_send(struct flow *flow, struct call *call);

/* `done` will not run. */
void flow_cancel(struct call *call);

/* Cancels every call whose context is `context`, or with NULL all. */
void flow_cancel_all(struct flow *flow, const void *context);

/* Whether a call on `slot` could start now without overtaking an earlier one. If not, wait until none is
 * left. After a change of the slot map, it might take another link than those before it. */
static inline bool flow_admits(const struct flow *flow, uint16_t slot, bool writes, uint64_t signature)
{
    return flow->order.count == 0 ||
           (flow->version == flow->router->version && order_admits(&flow->order, slot, writes, signature));
}

/* Ends the wait of a call that is CALL_HELD. It goes again, or else fails with the error that held it. */
void flow_release(struct call *call, bool goes_again);

/* For a link, which has already let go of the call. */
void flow_answered(struct call *call, struct link *link, struct slice replies);

/* For cluster/retry. The call is parked in `state`, or as CALL_FAILED if it may not go again. Should it fail,
 * now or later, its caller gets `failure`. */
void flow_park(struct call *call, enum call_state state, struct bytes failure);

/* Says in the debug log what becomes of a parked call. */
void flow_log(const struct call *call, const char *fate, struct bytes cause);

/* `later` has run, or may have. */
void flow_mark_overtaken(const struct call *later);

/* Shows an error to the call's `amend`, and returns its answer. */
enum remedy flow_amend(struct call *call, struct bytes error);

static inline void call_set_node(struct call *call, struct node *node)
{
    if (call->node)
        call->node->references--;
    if (node)
        node->references++;
    call->node = node;
}
