#include "cluster/order.h"

enum {
    HOME_QUEUE = SLOT_COUNT,
    HAZARD_SEARCH_LIMIT = 512, /* beyond that, waiting is cheaper than looking */
};

struct call_queue {
    struct table_entry entry;
    uint16_t slot;
    struct list calls; /* oldest first, parked or not */
    uint32_t on_links;
};

/* Queues */

static struct call *call_of(const struct list *item)
{
    return CONTAINER_OF(item, struct call, in_queue);
}

static struct call *first_parked(const struct call_queue *queue)
{
    struct call *first = call_of(queue->calls.next);
    return call_is_parked(first) ? first : NULL;
}

static void enqueue(struct order *order, struct call *call)
{
    if (call->route != ROUTE_SLOT && call->route != ROUTE_HOME)
        return;
    uint16_t slot = call->route == ROUTE_SLOT ? call->slot : HOME_QUEUE;
    struct call_queue *queue =
        (struct call_queue *)table_find(&order->queues, (struct bytes){(char *)&slot, sizeof slot});
    if (!queue) {
        queue = pool_take(sizeof *queue);
        *queue = (struct call_queue){.entry.key = {(char *)&queue->slot, sizeof queue->slot}, .slot = slot};
        list_init(&queue->calls);
        table_add(&order->queues, &queue->entry);
    }
    call->queue = queue;
    queue->on_links++;
    list_append(&queue->calls, &call->in_queue);
}

static struct call *dequeue(struct order *order, struct call *call)
{
    struct call_queue *queue = call->queue;
    call->queue = NULL;
    queue->on_links -= !call_is_parked(call);
    list_remove(&call->in_queue);
    if (!list_is_empty(&queue->calls))
        return first_parked(queue);
    table_remove(&order->queues, &queue->entry);
    pool_give(queue, sizeof *queue);
    return NULL;
}

/* If so, every call that needs a queue is in one. */
static inline bool has_queues(const struct order *order)
{
    return order->share_a_key && (order->queues.count > 0 || order->parked > 0);
}

/* A call's life */

static inline void tally(struct order *order, const struct call *call, uint32_t change)
{
    order->count += change;
    order->writes += call->writes ? change : 0;
    if (call->is_fragile)
        *(call->writes ? &order->fragile_writes : &order->fragile_reads) += change;
}

void order_add(struct order *order, struct call *call)
{
    list_append(&order->calls, &call->in_order);
    tally(order, call, 1);
    if (has_queues(order))
        enqueue(order, call);
}

struct call *order_remove(struct order *order, struct call *call)
{
    list_remove(&call->in_order);
    tally(order, call, -1U);
    order->parked -= call_is_parked(call);
    return call->queue ? dequeue(order, call) : NULL;
}

struct call *order_park(struct order *order, struct call *call, enum call_state state)
{
    if (order->share_a_key && !has_queues(order))
        list_each(item, &order->calls)
            enqueue(order, CONTAINER_OF(item, struct call, in_order));
    call->state = state;
    order->parked++;
    if (!call->queue)
        return NULL;
    call->queue->on_links--;
    return first_parked(call->queue);
}

void order_unpark(struct order *order, struct call *call)
{
    tally(order, call, -1U);
    call->is_fragile = true;
    call->signature = 0;
    tally(order, call, 1);
    call->state = CALL_ON_LINK;
    order->parked--;
    if (call->queue)
        call->queue->on_links++;
}

/* The rules */

bool order_has_hazard(const struct order *order, uint16_t slot, bool writes, uint64_t signature)
{
    if (slot == ANY_SLOT || order->count > HAZARD_SEARCH_LIMIT)
        return true;
    list_each(item, &order->calls) {
        const struct call *call = CONTAINER_OF(item, struct call, in_order);
        if (call->slot == slot && call->is_fragile && (writes || call->writes) &&
            (signature == 0 || signature != call->signature))
            return true;
    }
    return false;
}

/* A call still on a link holds its queue even if it is younger: until it returns, nobody knows whether it
 * overtook. The parts of one request have no order among themselves. */
bool order_is_its_turn(const struct call *call)
{
    const struct call_queue *queue = call->queue;
    if (!queue)
        return true;
    const struct call *first = call_of(queue->calls.next);
    return first->context == call_of(queue->calls.previous)->context ||
           (call == first && queue->on_links == 0);
}

void order_find_overtaken(const struct order *order, const struct call *later,
                          void (*fail)(struct call *call))
{
    if (!later->queue || later->route != ROUTE_SLOT || order->writes == 0)
        return;
    list_each(item, &later->queue->calls) {
        struct call *call = call_of(item);
        if (call->context == later->context)
            return;
        if (call_is_parked(call) && call->state != CALL_FAILED && (call->writes || later->writes) &&
            order->share_a_key(call, later))
            fail(call);
    }
}
