/* Keeps a flow's calls in order while some are parked. Calls whose order matters share a queue: one for each
 * slot, and one for the home node. Each function takes constant or logarithmic time, unless it says
 * otherwise. No I/O. */
#pragma once

#include "base/table.h"
#include "cluster/call.h"

struct call_queue {
    struct table_entry entry;
    uint16_t slot;
    struct list calls; /* oldest first, parked or not */
    uint32_t on_links;
};

/* Calls are added oldest first. One that needs no order gets no queue. */
void order_add(struct table *queues, struct call *call);

/* Call after each change of its `parked`. */
static inline void order_note_parking(const struct call *call)
{
    if (call->queue)
        call->queue->on_links += call->parked ? -1U : 1;
}

/* Returns the parked call whose turn that may make it, or NULL. */
struct call *order_remove(struct table *queues, struct call *call);

/* The oldest call of its queue, if that is parked; else NULL. */
struct call *order_first_parked(const struct call *call);

/* Whether a parked call may go again. */
bool order_is_its_turn(const struct call *call);
