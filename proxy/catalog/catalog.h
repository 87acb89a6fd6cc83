/* Every command: what the nodes' COMMAND says of it, joined with its built-in row.
 * Immutable, and shared between threads. No I/O. */
#pragma once

#include "catalog/builtin.h"
#include "catalog/keys.h"

enum {
    MAX_COMMANDS = 2048, /* with subcommands; a server with the usual modules has about 700 */
    COMMAND_NAME_SIZE = 64,
    CATALOG_BUCKETS = 2 * MAX_COMMANDS,
};

struct command {
    char name[COMMAND_NAME_SIZE]; /* lower case, such as "config|get" */
    uint64_t packed_name;
    uint16_t name_length;
    uint16_t id; /* the same in every later catalog */
    int arity;
    bool reads_only, blocks, has_subcommands, is_subcommand;
    bool touches_data, administers, skips_monitor;
    enum way way;
    unsigned traits;
    const struct right *right;
    handler *run;
    merger *merge;
    preparer *prepare;
    const char *note;
    struct key_specs keys;
};

struct catalog_rules {
    const struct builtin *(*row_at)(size_t index); /* NULL past the last */

    /* For a row that has only a merge, and for a command whose tips say that it concerns every node. */
    handler *fanout;
    merger *merge_sum, *merge_first;
};

struct catalog {
    const struct catalog_rules *rules;
    struct catalog *older;    /* kept, because requests under way point into it */
    struct command *commands; /* by id */
    size_t count;
    uint16_t buckets[CATALOG_BUCKETS]; /* id + 1, or 0 */
};

/* Holds what `older`, which may be NULL, held as well, and takes it. Returns NULL if `reply` lists no
 * command. */
struct catalog *catalog_new(struct bytes reply, const struct catalog_rules *rules, struct catalog *older);

/* Frees the older ones too. */
void catalog_free(struct catalog *catalog);

/* Returns NULL for an unknown command or subcommand. */
const struct command *catalog_find(const struct catalog *catalog, const struct bytes *words, size_t count);

static inline bool command_takes(const struct command *command, size_t count)
{
    return command->arity >= 0 ? count == (size_t)command->arity : count >= (size_t)-command->arity;
}

/* Whether its keys decide where it goes. */
static inline bool command_is_keyed(const struct command *command)
{
    return command->way == WAY_SLOT || command->way == WAY_SPLIT ||
           (command->way == WAY_PRIVATE && command->blocks);
}
