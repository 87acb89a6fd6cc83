#include "cluster/order.h"

#include "cluster/slot.h"

enum {
    HOME_QUEUE = SLOT_COUNT
};

static struct call *call_of(const struct list *item)
{
    return CONTAINER_OF(item, struct call, in_queue);
}

void order_add(struct table *queues, struct call *call)
{
    if (call->route != ROUTE_SLOT && call->route != ROUTE_HOME)
        return;
    uint16_t slot = call->route == ROUTE_SLOT ? call->slot : HOME_QUEUE;
    struct call_queue *queue =
        (struct call_queue *)table_find(queues, (struct bytes){(char *)&slot, sizeof slot});
    if (!queue) {
        queue = pool_take(sizeof *queue);
        *queue = (struct call_queue){.entry.key = {(char *)&queue->slot, sizeof queue->slot}, .slot = slot};
        list_init(&queue->calls);
        table_add(queues, &queue->entry);
    }
    call->queue = queue;
    queue->on_links += !call->parked;
    list_append(&queue->calls, &call->in_queue);
}

static struct call *first_parked(const struct call_queue *queue)
{
    struct call *first = call_of(queue->calls.next);
    return first->parked ? first : NULL;
}

struct call *order_first_parked(const struct call *call)
{
    return call->queue ? first_parked(call->queue) : NULL;
}

struct call *order_remove(struct table *queues, struct call *call)
{
    struct call_queue *queue = call->queue;
    call->queue = NULL;
    queue->on_links -= !call->parked;
    list_remove(&call->in_queue);
    if (!list_is_empty(&queue->calls))
        return first_parked(queue);
    table_remove(queues, &queue->entry);
    pool_give(queue, sizeof *queue);
    return NULL;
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
