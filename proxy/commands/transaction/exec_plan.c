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

static const char *read_entries(struct agenda *agenda, const struct session *session, struct bytes rest)
{
    const struct watches *watches = watches_of(session);
    bool watched = watches && watches->count > 0;
    uint16_t slot = watched ? CONTAINER_OF(watches->all.next, struct watch, in_session)->slot : NO_SLOT;
    bool atomic = !watched || watches->count == 1;
    size_t dividers = 0;
    for (size_t i = 0; i < agenda->count; i++) {
        struct args args = service_reread(session->service, slice_lend(rest));
        struct entry *entry = &agenda->entries[i];
        entry->wire = args.wire.bytes;
        entry->command = catalog_find(session->service->catalog, args.words, args.count);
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
    return atomic || session->service->config->proxy.cross_slot_transactions == CROSS_SLOT_SPLIT
               ? NULL
               : ERROR_NOT_ATOMIC;
}

const char *agenda_init(struct agenda *agenda, const struct session *session,
                        const struct transaction *transaction)
{
    size_t watches = watches_of(session) ? watches_of(session)->count : 0;
    *agenda = (struct agenda){
        .entries = memory_array(transaction->count, sizeof(struct entry)),
        .count = transaction->count,
        .batches =
            memory_array(MIN_OF(transaction->count, SLOT_COUNT) + 1 + 2 * watches, sizeof(struct batch)),
    };
    return read_entries(agenda, session, buffer_bytes(&transaction->queue));
}

void agenda_destroy(struct agenda *agenda)
{
    free(agenda->entries);
    free(agenda->batches);
}

static struct batch *batch_for(struct agenda *agenda, const struct session *session, uint16_t slot)
{
    uint16_t *number = &session->service->part_of_slot[slot];
    if (*number == 0) {
        agenda->batches[agenda->batch_count++] = (struct batch){.slot = slot};
        *number = (uint16_t)agenda->batch_count;
    }
    return &agenda->batches[*number - 1];
}

static void add_to_batch(struct agenda *agenda, struct batch *batch, uint32_t index)
{
    if (batch->count++ == 0)
        batch->first = index;
    else
        agenda->entries[batch->last].next = index;
    batch->last = index;
}

void agenda_plan_stage(struct agenda *agenda, const struct session *session, size_t start)
{
    size_t end = start;
    agenda->batch_count = 0;
    if (start == 0 && watches_of(session)) {
        list_each(item, &watches_of(session)->all) {
            struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
            batch_for(agenda, session, watch->slot)->watch = watch;
        }
    }
    for (; end < agenda->count && agenda->entries[end].role != ROLE_DIVIDER; end++)
        if (agenda->entries[end].role == ROLE_KEYED)
            batch_for(agenda, session, agenda->entries[end].slot);
    bool takes_riders = agenda->batch_count <= 1;
    for (uint32_t i = (uint32_t)start; i < end; i++) {
        const struct entry *entry = &agenda->entries[i];
        if (entry->role == ROLE_KEYED) {
            add_to_batch(agenda, batch_for(agenda, session, entry->slot), i);
        } else if (entry->role == ROLE_RIDER && takes_riders) {
            if (agenda->batch_count == 0)
                agenda->batches[agenda->batch_count++] = (struct batch){.slot = NO_SLOT};
            add_to_batch(agenda, &agenda->batches[0], i);
        }
    }
    for (size_t i = 0; i < agenda->batch_count; i++)
        session->service->part_of_slot[agenda->batches[i].slot % SLOT_COUNT] = 0;
    agenda->stage_end = end;
}
