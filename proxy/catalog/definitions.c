#include "catalog/definitions.h"

#include "base/log.h"
#include "base/memory.h"

struct definitions *definitions_new(const struct catalog_rules *rules)
{
    struct definitions *definitions = memory_new(sizeof *definitions);
    definitions->rules = rules;
    definitions->items = memory_array(MAX_DEFINITIONS, sizeof *definitions->items);
    return definitions;
}

void definitions_free(struct definitions *definitions)
{
    free(definitions->items);
    free(definitions);
}

const struct command *definitions_keep(struct definitions *definitions, const struct command *draft)
{
    const struct command *namesake = NULL;
    for (const struct command *kept = definitions->items; kept < definitions->items + definitions->count;
         kept++) {
        if (kept->packed_name != draft->packed_name || strcmp(kept->name, draft->name) != 0)
            continue;
        if (kept->digest == draft->digest && kept->arity == draft->arity &&
            kept->has_subcommands == draft->has_subcommands)
            return kept;
        namesake = kept;
    }
    if (definitions->count == MAX_DEFINITIONS || (!namesake && definitions->name_count == MAX_COMMANDS)) {
        log_warning("the nodes have had too many different commands; restart respan for it to learn %s",
                    draft->name);
        return namesake;
    }
    struct command *kept = &definitions->items[definitions->count];
    *kept = *draft;
    kept->id = namesake ? namesake->id : (uint16_t)definitions->name_count++;
    definitions->latest[kept->id] = (uint16_t)definitions->count++;
    return kept;
}
