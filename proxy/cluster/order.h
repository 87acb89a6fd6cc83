/* Keeps one flow's calls in order. No I/O.
 *
 * Two calls conflict if they name a key in common and one of them writes. The invariant is that a call never
 * runs after a later one that conflicts with it. Calls on one slot normally share a link, which sees to that.
 * Three rules cover the times when a call leaves its link unanswered:
 *
 *   1. Admission. No call starts behind a fragile one that it may conflict with. A call is fragile if a node
 *      may turn it back and run the next: it has several keys, names a script that the node may lack, goes to
 *      a replica, or its slot is half moved. Once a call has been parked, none starts until all have ended.
 *   2. Turns. The parked calls of a slot go again one at a time, oldest first, and only while none of that
 *      slot is on a link.
 *   3. Overtaking. A parked call fails if a later one that conflicts with it has run all the same, as it may
 *      when a slot begins to move.
 *
 * The last two need a queue for each slot, and one for the home node. These are built when a call is first
 * parked, so ordinary calls pay only for the counts. */
#pragma once

#include "base/table.h"
#include "cluster/call.h"
#include "cluster/slot.h"

enum {
    ANY_SLOT = SLOT_COUNT,
    MOST_CALLS_BEFORE_MANY = 1024, /* each call that follows may have to be compared with each of them */
};

struct order {
    /* Whether two calls on one slot name a key in common. NULL: the calls need no order. */
    bool (*share_a_key)(const struct call *earlier, const struct call *later);
    struct list calls; /* oldest first */
    struct table queues;
    uint32_t count, parked, writes, fragile_reads, fragile_writes;
};

/* The call is the youngest, and counts as being on a link. */
void order_add(struct order *order, struct call *call);

/* These two return the parked call whose turn may have come, or NULL. */
struct call *order_remove(struct order *order, struct call *call);
struct call *order_park(struct order *order, struct call *call, enum call_state state);

/* The call is on a link again. It is fragile from now on. */
void order_unpark(struct order *order, struct call *call);

bool order_has_hazard(const struct order *order, uint16_t slot, bool writes, uint64_t signature);

/* Rule 1. If the call may not start, wait until none is left. */
static inline bool order_admits(const struct order *order, uint16_t slot, bool writes, uint64_t signature)
{
    if (order->parked > 0 || order->queues.count > 0)
        return false;
    if (slot == ANY_SLOT && order->count > MOST_CALLS_BEFORE_MANY)
        return false;
    bool has_fragile = order->fragile_writes > 0 || (writes && order->fragile_reads > 0);
    return !has_fragile || !order_has_hazard(order, slot, writes, signature);
}

/* Rule 2, for a parked call. */
bool order_is_its_turn(const struct call *call);

/* Rule 3: `later` has run, or may have. Shows `fail` each call that it has overtaken and that has not failed
 * yet. `fail` may not remove it. */
void order_find_overtaken(const struct order *order, const struct call *later,
                          void (*fail)(struct call *call));
