#include "commands/transaction/footprint.h"

#include "commands/copy/copy.h"
#include "commands/transaction/watch.h"
#include "session/cross_slot.h"

/* A transaction is counted as refused only once. */
static bool refuse(struct footprint *footprint, struct worker_state *worker, const struct bytes *keys,
                   const char *setting)
{
    if (!footprint->refusal.block) {
        struct buffer *error = worker_scratch(worker);
        cross_slot_error(worker, keys, setting, error);
        footprint->refusal = slice_keep(slice_lend(buffer_bytes(error)));
    }
    return false;
}

/* Fails if it has another slot already. */
static bool claim(struct footprint *footprint, struct worker_state *worker, uint16_t slot, struct bytes key)
{
    if (footprint->slot == NO_SLOT) {
        footprint->slot = slot;
        footprint->key = slice_keep(slice_lend(key));
    }
    return footprint->slot == slot ||
           refuse(footprint, worker, (struct bytes[]){footprint->key.bytes, key}, SETTING_SPLIT);
}

void footprint_init(struct footprint *footprint, const struct session *session)
{
    *footprint = (struct footprint){
        .slot = NO_SLOT,
        .may_split = session->worker->config->proxy.cross_slot_transactions == CROSS_SLOT_SPLIT,
    };
    if (footprint->may_split || !watches_of(session))
        return;
    list_each(item, &watches_of(session)->all) {
        const struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
        footprint->watches_cross_slots |=
            !claim(footprint, session->worker, watch->slot, resp_read(buffer_bytes(&watch->keys)).text);
    }
}

void footprint_destroy(struct footprint *footprint)
{
    slice_release(&footprint->key);
    slice_release(&footprint->refusal);
}

/* A command whose own keys cross slots runs as a step of a split transaction, if it would run by itself. */
static bool admit_across_slots(struct footprint *footprint, struct session *session,
                               const struct command *command, const struct args *args,
                               const struct bytes *keys)
{
    if (command->run || (copy_is_enabled(session) && copy_can_serve(command, args)))
        return footprint->may_split || refuse(footprint, session->worker, keys, SETTING_SPLIT);
    const char *settings = footprint->may_split ? SETTING_COPY : SETTING_COPY " and " SETTING_SPLIT;
    return refuse(footprint, session->worker, keys, copy_can_serve(command, args) ? settings : NULL);
}

bool footprint_add(struct footprint *footprint, struct session *session, const struct entry *entry,
                   const struct args *args, struct bytes key)
{
    struct worker_state *worker = session->worker;
    const struct command *command = entry->command;
    struct bytes keys[2];
    if (entry->role == ROLE_DIVIDER && keys_find_conflict(&command->keys, args->words, args->count, keys))
        return admit_across_slots(footprint, session, command, args, keys);
    if (footprint->may_split || footprint->watches_cross_slots)
        return footprint->may_split;
    if (entry->role != ROLE_KEYED && entry->role != ROLE_DIVIDER)
        return true;
    if (footprint->spans_cluster || (entry->role == ROLE_DIVIDER && footprint->slot != NO_SLOT))
        return refuse(footprint, worker, NULL, SETTING_SPLIT);
    footprint->spans_cluster = entry->role == ROLE_DIVIDER;
    return footprint->spans_cluster || claim(footprint, worker, entry->slot, key);
}
