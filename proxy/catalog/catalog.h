/* Every command: what the nodes' COMMAND says of it, joined with its built-in row.
 * Immutable, and shared between threads. No I/O. */
#pragma once

#include "catalog/builtin.h"
#include "catalog/keys.h"

#include <stdatomic.h>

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
    uint64_t digest; /* of the flags, tips and key specifications that it was made from */
};

struct catalog_rules {
    const struct builtin *(*row_at)(size_t index); /* NULL past the last */

    /* For a row that has only a merge, and for a command whose tips say that it concerns every node. */
    handler *fanout;
    merger *merge_sum, *merge_first;
};

struct catalog {
    atomic_uint references;
    const struct command *commands;    /* the definitions', which outlast it */
    size_t count;                      /* of ids, with those of commands that are gone */
    uint16_t by_id[MAX_COMMANDS];      /* an index into `commands` */
    uint16_t buckets[CATALOG_BUCKETS]; /* such an index + 1, or 0 */
};

/* Holds the commands of a series of catalogs, and must outlast them and every request. */
struct definitions *definitions_new(const struct catalog_rules *rules);
void definitions_free(struct definitions *definitions);

/* Whether it is a reply to COMMAND with key specifications and subcommands, as since Redis 7.0. */
bool catalog_can_read(struct bytes table);

/* Joins such replies, and returns one reference. Where they differ on a command the first counts, but its
 * arity admits what any does. */
struct catalog *catalog_new(struct definitions *definitions, const struct bytes *tables, size_t count);

/* Both take NULL too. */
struct catalog *catalog_retain(struct catalog *catalog);
void catalog_release(struct catalog *catalog);

/* For an id below `count`. The command may be one that the nodes no longer have. */
static inline const struct command *catalog_at(const struct catalog *catalog, size_t id)
{
    return &catalog->commands[catalog->by_id[id]];
}

bool catalog_has(const struct catalog *catalog, const struct command *command);

/* How many commands are new, changed or gone in the later one. */
size_t catalog_count_changes(const struct catalog *earlier, const struct catalog *later);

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
