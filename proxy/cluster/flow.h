/* One client's calls, in order. It routes them, follows redirects, and retries what is known not to have run.
 *
 * Calls on one slot normally share a link, and so keep their order. Three rules cover the other times:
 *   - once a call has been parked, or the slot map has changed, no new one starts until all have ended;
 *   - parked calls on a slot go again one at a time, oldest first;
 *   - a parked call that a conflicting later one has overtaken all the same gets an error. */
#pragma once

#include "base/table.h"
#include "cluster/lane.h"
#include "cluster/write_log.h"

struct flow {
    struct router *router;
    /* Whether two calls on one slot share a key. NULL: no call conflicts with another. */
    bool (*conflict)(const struct call *earlier, const struct call *later);
    struct link_account *account; /* for the links that it borrows; see lane_has_room */
    struct write_log *written;    /* optional */
    struct list calls;
    uint64_t version; /* the router's, when the oldest call started */
    uint32_t count, parked, writes, home_calls, fragile_reads, fragile_writes;
    size_t bytes; /* of the payloads */
    /* Set when a call runs out of time. Those that were held up behind it have waited too, and get only
     * prompt retries, or a pipeline to a dead node would take a timeout for each. The owner clears it once
     * nothing is held up. */
    int64_t impatient_until_us;

    /* Each parked call is in one of these: the pump looks at those that are due, and a timer makes all due.
     */
    struct list due, resting;
    struct table queues; /* see cluster/order.h; empty until a call is parked, and once all have ended */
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

enum {
    ANY_SLOT = SLOT_COUNT,
    MOST_CALLS_BEFORE_MANY = 1024, /* each call that follows may have to be compared with each of them */
};

bool flow_has_hazard(const struct flow *flow, uint16_t slot, bool writes, uint64_t signature);

/* Whether a call on `slot` could start now without overtaking an earlier one. If not, wait until none is
 * left. A fragile call is one that a node may turn back while it runs the next: it has several keys, or names
 * a script that the node may lack, or its slot is half moved. */
static inline bool flow_admits(const struct flow *flow, uint16_t slot, bool writes, uint64_t signature)
{
    if (flow->count == 0)
        return true;
    if (flow->parked > 0 || flow->queues.count > 0 || flow->version != flow->router->version)
        return false;
    if (slot == ANY_SLOT && flow->count > MOST_CALLS_BEFORE_MANY)
        return false;
    bool hazards = flow->fragile_writes > 0 || (writes && flow->fragile_reads > 0);
    return !hazards || !flow_has_hazard(flow, slot, writes, signature);
}

/* For a link, which has already let go of the call. */
void flow_answered(struct call *call, struct link *link, struct slice replies);

/* For cluster/retry. A parked call goes again in its turn, unless it is finished or its time is up: then its
 * caller gets `failure`. */
void flow_park(struct call *call, struct bytes failure);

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
