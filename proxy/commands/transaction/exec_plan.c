#include "commands/transaction/exec_plan.h"

#include "base/memory.h"
#include "catalog/timeout.h"
#include "commands/transaction/watch.h"

#define ERROR_NOT_ATOMIC                                                                               \
    "CROSSSLOT Keys in request don't hash to the same slot, or a command in it spans the cluster, so " \
    "nothing was run; give the keys one hash tag, or set cross_slot_transactions = split in [proxy], " \
    "which is not atomic"

static void classify(struct entry *entry, const struct args *args)
{
    const struct command *command = entry->command;
    if (!command_is_keyed(command)) {
        bool rides = command->traits & TRAIT_RIDES;
        entry->role = rides ? ROLE_RIDER : (command->traits & TRAIT_SEES_DATA) ? ROLE_DIVIDER : ROLE_ASIDE;
        return;
    }
    struct key_summary keys = keys_summarise(&command->keys, args->words, args->count);
    entry->slot = keys.slot;
    entry->may_block = timeout_may_block(command, args);
    entry->role = keys.crosses_slots ? ROLE_DIVIDER : keys.count > 0 ? ROLE_KEYED : ROLE_RIDER;
}

static const char *read_entries(struct exec_plan *plan, const struct session *session, struct bytes rest)
{
    const struct watches *watches = watches_of(session);
    bool watched = watches && watches->count > 0;
    uint16_t slot = watched ? CONTAINER_OF(watches->all.next, struct watch, in_session)->slot : NO_SLOT;
    bool atomic = !watched || watches->count == 1;
    size_t dividers = 0;
    for (size_t i = 0; i < plan->count; i++) {
        struct args args = worker_reread(session->worker, slice_lend(rest));
        struct entry *entry = &plan->entries[i];
        entry->wire = args.wire.bytes;
        entry->command = catalog_find(session->worker->catalog, args.words, args.count);
        rest = bytes_skip(rest, entry->wire.length);
        classify(entry, &args);
        if (entry->role == ROLE_DIVIDER && command_is_keyed(entry->command)) {
            if (entry->command->way != WAY_SPLIT)
                return ERROR_CROSSSLOT;
            atomic = false;
        }
        if (entry->role == ROLE_KEYED) {
            atomic &= slot == NO_SLOT || slot == entry->slot;
            slot = entry->slot;
        }
        dividers += entry->role == ROLE_DIVIDER;
    }
    atomic &= dividers == 0 || (dividers == 1 && slot == NO_SLOT);
    return atomic || session->worker->config->proxy.cross_slot_transactions == CROSS_SLOT_SPLIT
               ? NULL
               : ERROR_NOT_ATOMIC;
}

const char *exec_plan_init(struct exec_plan *plan, const struct session *session,
                           const struct transaction *transaction)
{
    size_t watches = watches_of(session) ? watches_of(session)->count : 0;
    *plan = (struct exec_plan){
        .entries = memory_array(transaction->count, sizeof(struct entry)),
        .count = transaction->count,
        .batches =
            memory_array(MIN_OF(transaction->count, SLOT_COUNT) + 1 + 2 * watches, sizeof(struct batch)),
    };
    return read_entries(plan, session, buffer_bytes(&transaction->queue));
}

void exec_plan_destroy(struct exec_plan *plan)
{
    free(plan->entries);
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
            add_to_batch(plan, &plan->batches[0], i);
        }
    }
    for (size_t i = 0; i < plan->batch_count; i++)
        session->worker->part_of_slot[plan->batches[i].slot % SLOT_COUNT] = 0;
    plan->stage_end = end;
}
