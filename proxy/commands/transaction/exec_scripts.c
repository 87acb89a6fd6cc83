#include "commands/transaction/exec_scripts.h"

#include "commands/scripting/scripts.h"
#include "resp/write.h"
#include "session/access.h"

enum {
    KEPT_BY_NODES = 400 /* newer servers keep the last 500 scripts that EVAL brought */
};

const struct right right_to_eval = {.probe = "EVAL x -1"};
const struct right right_to_eval_ro = {.probe = "EVAL_RO x -1"};

struct used_script {
    struct table_entry entry;
    struct used_script *added_before;
    char hash[SCRIPT_HASH_LENGTH];
    const struct entry *source; /* the first command of the transaction that has its body, or NULL */
    struct bytes body;
    uint32_t call; /* the last that brought it */
};

static struct used_script *script_for(struct exec_scripts *scripts, const char hash[SCRIPT_HASH_LENGTH])
{
    struct used_script *script =
        (struct used_script *)table_find(&scripts->by_hash, (struct bytes){hash, SCRIPT_HASH_LENGTH});
    if (script)
        return script;
    script = pool_take(sizeof *script);
    *script = (struct used_script){.entry.key = {script->hash, SCRIPT_HASH_LENGTH},
                                   .added_before = scripts->last_added};
    memcpy(script->hash, hash, SCRIPT_HASH_LENGTH);
    scripts->last_added = script;
    table_add(&scripts->by_hash, &script->entry);
    return script;
}

void exec_scripts_init(struct exec_scripts *scripts, struct session *session, const struct exec_plan *plan)
{
    scripts->may_eval = access_denial(session, &right_to_eval).length == 0;
    scripts->may_eval_ro = access_denial(session, &right_to_eval_ro).length == 0;
    scripts->room = session->worker->config->limits.transaction_size;
    for (const struct entry *entry = plan->entries; entry < plan->entries + plan->count; entry++) {
        size_t at = scripts_find_body(entry->command);
        if (at == 0)
            continue;
        struct bytes body = worker_reread(session->worker, slice_lend(entry->wire)).words[at];
        char hash[SCRIPT_HASH_LENGTH];
        script_hash(body, hash);
        struct used_script *script = script_for(scripts, hash);
        script->source = script->source ? script->source : entry;
        script->body = body;
    }
}

void exec_scripts_destroy(struct exec_scripts *scripts)
{
    table_clear(&scripts->by_hash);
    while (scripts->last_added) {
        struct used_script *script = scripts->last_added;
        scripts->last_added = script->added_before;
        pool_give(script, sizeof *script);
    }
}

static void note_brought(struct exec_scripts *scripts, struct used_script *script)
{
    scripts->in_call += script->call != scripts->call;
    script->call = scripts->call;
}

static void write_guard(const struct args *args, size_t keys, struct buffer *out)
{
    size_t count = 3 + keys;
    resp_array(out, count);
    for (size_t i = 0; i < count; i++)
        resp_bulk(out, i == 1 ? BYTES("respan-guard") : args->words[i]);
}

bool exec_scripts_rewrite(struct exec_scripts *scripts, struct worker_state *worker,
                          const struct entry *entry, struct buffer *out)
{
    const struct command *command = entry->command;
    if (scripts->room == 0 || !(command->traits & (TRAIT_SCRIPT | TRAIT_SCRIPT_HASH)))
        return false;
    struct args args = worker_reread(worker, slice_lend(entry->wire));
    int64_t keys = 0;
    if (!bytes_to_int64(args.words[2], &keys) || keys < 0 || (size_t)keys > args.count - 3)
        return false; /* the node objects before it looks at the script */
    char hash[SCRIPT_HASH_LENGTH];
    if (command->traits & TRAIT_SCRIPT) {
        script_hash(args.words[1], hash);
        note_brought(scripts, script_for(scripts, hash));
        return false;
    }
    if (!(command->reads_only ? scripts->may_eval_ro : scripts->may_eval) ||
        !script_read_hash(args.words[1], hash))
        return false;
    struct used_script *script = script_for(scripts, hash);
    if (script->call == scripts->call && scripts->in_call < KEPT_BY_NODES)
        return false;
    struct buffer cached = {0};
    bool is_own = script->source && script->source < entry;
    if (!is_own && !script_cache_find(scripts_cache(worker), args.words[1], &cached))
        return false;
    struct bytes body = is_own ? script->body : buffer_bytes(&cached);
    write_guard(&args, (size_t)keys, out);
    scripts_write_eval(&args, body, out);
    scripts->room -= MIN_OF(body.length, scripts->room);
    note_brought(scripts, script);
    buffer_free(&cached);
    return true;
}
