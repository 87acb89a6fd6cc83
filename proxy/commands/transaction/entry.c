#include "commands/transaction/entry.h"

#include "catalog/timeout.h"

struct entry entry_classify(const struct command *command, const struct args *args)
{
    struct entry entry = {.wire.length = args->wire.bytes.length, .command = command};
    if (!command_is_keyed(command) && !entry_scans_collection(&entry)) {
        bool rides = command->traits & TRAIT_RIDES;
        entry.role = rides ? ROLE_RIDER : (command->traits & TRAIT_SEES_DATA) ? ROLE_DIVIDER : ROLE_ASIDE;
        return entry;
    }
    struct key_summary keys = keys_summarise(&command->keys, args->words, args->count);
    entry.slot = keys.slot;
    entry.may_block = timeout_may_block(command, args);
    entry.role = keys.crosses_slots ? ROLE_DIVIDER : keys.count > 0 ? ROLE_KEYED : ROLE_RIDER;
    return entry;
}
