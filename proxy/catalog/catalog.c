#include "catalog/catalog.h"

#include "base/log.h"
#include "base/memory.h"
#include "catalog/definitions.h"

#include <stdio.h>

enum entry_field {
    ENTRY_NAME,
    ENTRY_ARITY,
    ENTRY_FLAGS,
    ENTRY_TIPS = 7,
    ENTRY_KEY_SPECS,
    ENTRY_SUBCOMMANDS
};

static inline char lower(char byte)
{
    return (char)(byte | ((unsigned char)(byte - 'A') < 26) << 5);
}

/* The first eight bytes of a name in lower case, as one number. That is all of most names. */
static inline uint64_t pack(struct bytes name)
{
    uint64_t packed = 0;
    for (size_t i = 0; i < MIN_OF(name.length, sizeof packed); i++)
        packed = packed << 8 | (unsigned char)lower(name.data[i]);
    return packed;
}

/* The bucket that holds the name, or the empty one where it would go. At most half of them are full. */
static inline size_t bucket_of(const struct catalog *catalog, struct bytes name)
{
    uint64_t packed = pack(name);
    size_t bucket = (size_t)(((packed + name.length) * 0x9e3779b97f4a7c15U) >> 48) % CATALOG_BUCKETS;
    for (; catalog->buckets[bucket] != 0; bucket = (bucket + 1) % CATALOG_BUCKETS) {
        const struct command *command = &catalog->commands[catalog->buckets[bucket] - 1];
        if (command->packed_name == packed && command->name_length == name.length &&
            (name.length <= sizeof packed || bytes_is(name, command->name)))
            break;
    }
    return bucket;
}

static inline const struct command *find_name(const struct catalog *catalog, struct bytes name)
{
    size_t entry = name.length < COMMAND_NAME_SIZE ? catalog->buckets[bucket_of(catalog, name)] : 0;
    return entry ? &catalog->commands[entry - 1] : NULL;
}

const struct command *catalog_find(const struct catalog *catalog, const struct bytes *words, size_t count)
{
    const struct command *command = find_name(catalog, words[0]);
    if (!command || command->is_subcommand)
        return NULL;
    if (!command->has_subcommands || count == 1)
        return command;
    char name[2 * COMMAND_NAME_SIZE];
    if (words[1].length >= COMMAND_NAME_SIZE)
        return NULL;
    char *end = mempcpy(name, command->name, command->name_length);
    *end++ = '|';
    end = mempcpy(end, words[1].data, words[1].length);
    return find_name(catalog, (struct bytes){name, (size_t)(end - name)});
}

static bool lists(struct resp_value list, const char *word)
{
    for (struct bytes rest = resp_is_aggregate(list.type) ? list.text : BYTES(""); rest.length > 0;)
        if (bytes_is(resp_next(&rest).text, word))
            return true;
    return false;
}

static const struct builtin *find_builtin(const struct catalog_rules *rules, const char *name)
{
    const struct builtin *builtin = NULL;
    for (size_t i = 0; (builtin = rules->row_at(i)); i++)
        if (strcmp(builtin->name, name) == 0)
            break;
    return builtin;
}

static const struct builtin *builtin_for(const struct catalog_rules *rules, const char *name)
{
    const struct builtin *builtin = find_builtin(rules, name);
    const char *bar = strchr(name, '|');
    if (builtin || !bar)
        return builtin;
    if (strcmp(bar, "|help") == 0 && !bytes_start_with(bytes_of(name), "cluster|"))
        return find_builtin(rules, "*|help");
    char others[COMMAND_NAME_SIZE + 2];
    (void)snprintf(others, sizeof others, "%.*s|*", (int)(bar - name), name);
    return find_builtin(rules, others);
}

static void apply_builtin(const struct catalog_rules *rules, struct command *command,
                          const struct builtin *builtin)
{
    command->way = builtin->way;
    command->run = builtin->merge && !builtin->run ? rules->fanout : builtin->run;
    command->merge = builtin->merge;
    command->prepare = builtin->prepare;
    command->traits |= builtin->traits;
    command->right = builtin->right;
    command->note = builtin->note;
}

/* A command that has no row: a new server's, or a module's. */
static void infer_way(const struct catalog_rules *rules, struct command *command, struct resp_value flags,
                      struct resp_value tips)
{
    bool on_nodes = lists(tips, "request_policy:all_nodes");
    bool everywhere = on_nodes || lists(tips, "request_policy:all_shards");
    bool summed = lists(tips, "response_policy:agg_sum");
    if (lists(flags, "module") || command->keys.count == 0)
        command->traits |= TRAIT_RAW_ERRORS;
    if (command->keys.count > 0) {
        command->way = command->blocks ? WAY_PRIVATE : WAY_SLOT;
    } else if (command->blocks || command->keys.incomplete || lists(flags, "pubsub")) {
        command->way = WAY_UNSUPPORTED;
    } else if (everywhere && (summed || lists(tips, "response_policy:all_succeeded"))) {
        command->way = on_nodes ? WAY_NODES : WAY_PRIMARIES;
        command->run = rules->fanout;
        command->merge = summed ? rules->merge_sum : rules->merge_first;
        command->traits |=
            TRAIT_ALONE | TRAIT_FRESH | TRAIT_SEES_DATA | (command->reads_only ? 0 : TRAIT_CHANGES);
    } else if (!everywhere && !lists(flags, "admin") &&
               (command->has_subcommands || command->reads_only || lists(flags, "module"))) {
        command->way = WAY_ANY;
        command->traits |= TRAIT_ALONE | TRAIT_SEES_DATA | (command->reads_only ? 0 : TRAIT_CHANGES);
    }
}

/* A catalog in the making, whose commands can still change. */
struct draft {
    struct catalog catalog;
    struct command commands[MAX_COMMANDS];
    size_t own_count; /* the first are the proxy's own */
    const struct catalog_rules *rules;
};

/* Returns NULL if the name is already there, or cannot be held. Names become metric labels, so they are
 * plain. */
static struct command *add_command(struct draft *draft, struct bytes name)
{
    struct catalog *catalog = &draft->catalog;
    char plain[COMMAND_NAME_SIZE];
    if (name.length == 0 || !bytes_to_string(name, plain, sizeof plain))
        return NULL;
    size_t bucket = bucket_of(catalog, name);
    if (catalog->buckets[bucket] != 0)
        return NULL;
    for (char *at = plain; *at; at++) {
        *at = lower(*at);
        if (*at <= ' ' || *at > '~' || *at == '"' || *at == '\\')
            return NULL;
    }
    if (catalog->count == MAX_COMMANDS) {
        log_warning("the nodes have more than %d commands; %s is left out", MAX_COMMANDS, plain);
        return NULL;
    }
    struct command *command = &draft->commands[catalog->count];
    *command = (struct command){
        .packed_name = pack(name),
        .name_length = (uint16_t)name.length,
        .is_subcommand = strchr(plain, '|') != NULL,
    };
    memcpy(command->name, plain, name.length + 1);
    catalog->buckets[bucket] = (uint16_t)++catalog->count;
    return command;
}

static void define(const struct catalog_rules *rules, struct command *command, struct resp_value entry)
{
    struct resp_value flags = resp_element(entry, ENTRY_FLAGS);
    struct resp_value tips = resp_element(entry, ENTRY_TIPS);
    struct resp_value specs = resp_element(entry, ENTRY_KEY_SPECS);
    command->digest = bytes_hash(specs.whole, bytes_hash(tips.whole, bytes_hash(flags.whole, 0)));
    command->reads_only = lists(flags, "readonly");
    command->touches_data = command->reads_only || lists(flags, "write");
    command->administers = lists(flags, "admin");
    command->skips_monitor = lists(flags, "skip_monitor");
    command->blocks = lists(flags, "blocking");
    command->has_subcommands = resp_element(entry, ENTRY_SUBCOMMANDS).number > 0;
    command->traits =
        (lists(flags, "no_multi") ? TRAIT_NO_MULTI : 0) | (lists(flags, "write") ? TRAIT_CHANGES : 0);
    keys_read_specs(command->name, specs, &command->keys);

    const struct builtin *builtin = builtin_for(rules, command->name);
    if (builtin)
        apply_builtin(rules, command, builtin);
    else
        infer_way(rules, command, flags, tips);
}

/* While nodes differ on an arity, the one that gets the command is left to judge. */
static void add_entry(struct draft *draft, struct resp_value entry)
{
    struct bytes name = resp_element(entry, ENTRY_NAME).text;
    int arity = (int)MAX_OF(INT16_MIN, MIN_OF(resp_element(entry, ENTRY_ARITY).number, INT16_MAX));
    const struct command *known = find_name(&draft->catalog, name);
    struct command *command = known ? &draft->commands[known - draft->commands] : add_command(draft, name);
    if (!command || command < draft->commands + draft->own_count)
        return;
    if (!known)
        define(draft->rules, command, entry);
    command->arity = !known || command->arity == arity ? arity : -MIN_OF(abs(command->arity), abs(arity));
    command->keys.first_only &= abs(command->arity) >= 2;
}

static void add_table(struct draft *draft, struct bytes table)
{
    for (struct bytes entries = resp_read(table).text; entries.length > 0;) {
        struct resp_value entry = resp_next(&entries);
        add_entry(draft, entry);
        struct resp_value subcommands = resp_element(entry, ENTRY_SUBCOMMANDS);
        while (subcommands.type == '*' && subcommands.text.length > 0)
            add_entry(draft, resp_next(&subcommands.text));
    }
}

static void add_own_commands(struct draft *draft)
{
    const struct builtin *builtin = NULL;
    for (size_t i = 0; (builtin = draft->rules->row_at(i)); i++) {
        struct command *command = builtin->arity ? add_command(draft, bytes_of(builtin->name)) : NULL;
        if (!command)
            continue;
        command->arity = builtin->arity;
        command->has_subcommands = !builtin->run;
        apply_builtin(draft->rules, command, builtin);
    }
    draft->own_count = draft->catalog.count;
}

static struct catalog *publish(const struct draft *draft, struct definitions *definitions)
{
    struct catalog *catalog = memory_new(sizeof *catalog);
    atomic_init(&catalog->references, 1);
    catalog->commands = definitions->items;
    memcpy(catalog->by_id, definitions->latest, sizeof catalog->by_id);
    for (size_t i = 0; i < draft->catalog.count; i++) {
        const struct command *command = definitions_keep(definitions, &draft->commands[i]);
        if (!command)
            continue;
        uint16_t index = (uint16_t)(command - catalog->commands);
        catalog->by_id[command->id] = index;
        catalog->buckets[bucket_of(catalog, bytes_of(command->name))] = (uint16_t)(index + 1);
    }
    catalog->count = definitions->name_count;
    return catalog;
}

bool catalog_can_read(struct bytes table)
{
    struct resp_value entries = resp_read(table);
    return entries.type == '*' && resp_element(resp_element(entries, 0), ENTRY_SUBCOMMANDS).type == '*';
}

struct catalog *catalog_new(struct definitions *definitions, const struct bytes *tables, size_t count)
{
    struct draft *draft = memory_new(sizeof *draft);
    draft->catalog.commands = draft->commands;
    draft->rules = definitions->rules;
    add_own_commands(draft);
    for (size_t i = 0; i < count; i++)
        add_table(draft, tables[i]);
    struct catalog *catalog = publish(draft, definitions);
    free(draft);
    return catalog;
}

struct catalog *catalog_retain(struct catalog *catalog)
{
    if (catalog)
        atomic_fetch_add(&catalog->references, 1);
    return catalog;
}

void catalog_release(struct catalog *catalog)
{
    if (catalog && atomic_fetch_sub(&catalog->references, 1) == 1)
        free(catalog);
}

bool catalog_has(const struct catalog *catalog, const struct command *command)
{
    return find_name(catalog, bytes_of(command->name)) == command;
}

size_t catalog_count_changes(const struct catalog *earlier, const struct catalog *later)
{
    size_t changes = 0;
    for (size_t id = 0; id < later->count; id++) {
        struct bytes name = bytes_of(catalog_at(later, id)->name);
        changes += find_name(earlier, name) != find_name(later, name);
    }
    return changes;
}

const char *way_name(enum way way)
{
    static const char *const names[] = {
        [WAY_UNSUPPORTED] = "unsupported", [WAY_SLOT] = "one slot", [WAY_SPLIT] = "split by slot",
        [WAY_PRIVATE] = "private link",    [WAY_ANY] = "any node",  [WAY_PRIMARIES] = "every primary",
        [WAY_NODES] = "every node",        [WAY_SCAN] = "scan",     [WAY_LOCAL] = "proxy",
        [WAY_REFUSED] = "refused",
    };
    return names[way];
}
