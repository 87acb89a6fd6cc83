#include "commands/transaction/exec_plan.h"

#include "base/memory.h"
#include "commands/transaction/watch.h"

void exec_plan_init(struct exec_plan *plan, const struct session *session, struct transaction *transaction)
{
    size_t watches = watches_of(session) ? watches_of(session)->count : 0;
    *plan = (struct exec_plan){
        .entries = (struct entry *)transaction->entries.data,
        .count = transaction->count,
        .batches =
            memory_array(MIN_OF(transaction->count, SLOT_COUNT) + 1 + 2 * watches, sizeof(struct batch)),
    };
    for (size_t i = 0, offset = 0; i < plan->count; i++) {
        plan->entries[i].wire.data = transaction->queue.data + offset;
        offset += plan->entries[i].wire.length + plan->entries[i].probe_length;
    }
}

void exec_plan_destroy(struct exec_plan *plan)
{
    free(plan->batches);
}

static struct batch *batch_for(struct exec_plan *plan, const struct session *session, uint16_t slot)
{
    uint16_t *number = &session->worker->part_of_slot[slot];
    if (*number == 0) {
        plan->batches[plan->batch_count++] = (struct batch){.slot = slot};
        *number = (uint16_t)plan->batch_count;
    }
    return &plan->batches[*number - 1];
}

static void add_to_batch(struct exec_plan *plan, struct batch *batch, uint32_t index)
{
    if (batch->count++ == 0)
        batch->first = index;
    else
        plan->entries[batch->last].next = index;
    batch->last = index;
}

void exec_plan_next_stage(struct exec_plan *plan, const struct session *session, size_t start)
{
    size_t end = start;
    plan->batch_count = 0;
    if (start == 0 && watches_of(session)) {
        list_each(item, &watches_of(session)->all) {
            struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
            batch_for(plan, session, watch->slot)->watch = watch;
        }
    }
    for (; end < plan->count && plan->entries[end].role != ROLE_DIVIDER; end++)
        if (plan->entries[end].role == ROLE_KEYED)
            batch_for(plan, session, plan->entries[end].slot);
    bool takes_riders = plan->batch_count <= 1;
    for (uint32_t i = (uint32_t)start; i < end; i++) {
        const struct entry *entry = &plan->entries[i];
        if (entry->role == ROLE_KEYED) {
            add_to_batch(plan, batch_for(plan, session, entry->slot), i);
        } else if (entry->role == ROLE_RIDER && takes_riders) {
            if (plan->batch_count == 0)
                plan->batches[plan->batch_count++] = (struct batch){.slot = NO_SLOT};
            if (plan->batches[0].slot == NO_SLOT && entry->prefers_slot)
                plan->batches[0].slot = entry->slot;
            add_to_batch(plan, &plan->batches[0], i);
        }
    }
    for (size_t i = 0; i < plan->batch_count; i++)
        session->worker->part_of_slot[plan->batches[i].slot % SLOT_COUNT] = 0;
    plan->stage_end = end;
}
