#include "commands/transaction/transaction.h"

#include "base/memory.h"
#include "commands/connection/database.h"
#include "commands/scripting/keyless.h"
#include "commands/scripting/scripts.h"
#include "commands/transaction/exec.h"
#include "commands/transaction/watch.h"
#include "resp/write.h"
#include "session/access.h"

enum {
    RECENT_ENTRIES = 64 /* how far back an EVALSHA with no keys looks for its script */
};

void transaction_multi(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    if (transaction_of(session)) {
        request_fail(request, "ERR MULTI calls can not be nested");
        return;
    }
    session_attach(session, &transaction_feature, memory_new(sizeof(struct transaction)));
    footprint_init(&transaction_of(session)->footprint, session);
    transaction_of(session)->database = session->database;
    request_answer_bytes(request, RESP_OK);
}

static void empty_queue(struct session *session, struct transaction *transaction)
{
    session_charge(session, &transaction->charge, 0);
    buffer_free(&transaction->queue);
    buffer_free(&transaction->entries);
}

void transaction_free(struct session *session, struct transaction *transaction)
{
    empty_queue(session, transaction);
    footprint_destroy(&transaction->footprint);
    free(transaction);
}

static void transaction_end(struct session *session)
{
    if (transaction_of(session))
        transaction_free(session, transaction_of(session));
    session_attach(session, &transaction_feature, NULL);
}

static void describe(const struct session *session, struct session_summary *summary)
{
    summary->queued_commands = transaction_of(session)->count;
    summary->queued_bytes = transaction_of(session)->queue.length;
}

struct feature transaction_feature = {
    .mode = MODE_IN_MULTI, .session_ends = transaction_end, .describe = describe};

void transaction_spoil(struct session *session, enum spoil spoil)
{
    transaction_of(session)->spoiled = MAX_OF(transaction_of(session)->spoiled, spoil);
    empty_queue(session, transaction_of(session));
}

static void spoil_with(struct request *request, enum spoil spoil, struct bytes error)
{
    transaction_spoil(request->session, spoil);
    request_answer_bytes(request, error);
}

static void append_command(struct session *session, struct entry entry, const struct args *args,
                           struct bytes probe)
{
    struct transaction *transaction = transaction_of(session);
    const struct command *command = entry.command;
    entry.database = transaction->database;
    if (command->traits & TRAIT_SCRIPT_HASH)
        *(command->reads_only ? &transaction->names_read_only_scripts : &transaction->names_scripts) = true;
    entry.probe_length = (uint16_t)probe.length;
    buffer_append(&transaction->queue, args->wire.bytes);
    buffer_append(&transaction->queue, probe);
    buffer_append(&transaction->entries, (struct bytes){(const char *)&entry, sizeof entry});
    session_charge(session, &transaction->charge, transaction->queue.length + transaction->entries.length);
}

/* Some clients hang on an error that comes only with EXEC, so the command that causes it gets it too. */
static void queue_entry(struct request *request, const struct args *args, const struct entry *entry,
                        struct bytes key, struct bytes probe)
{
    struct session *session = request->session;
    struct transaction *transaction = transaction_of(session);
    if (!footprint_add(&transaction->footprint, session, entry, args, key)) {
        empty_queue(session, transaction);
        request_answer(request, transaction->footprint.refusal);
        return;
    }
    if (!transaction->spoiled && !transaction->footprint.refusal.block)
        append_command(session, *entry, args, probe);
    transaction->count++;
    if (transaction->queue.length > session->worker->config->limits.transaction_size)
        spoil_with(request, SPOIL_BY_PROXY,
                   BYTES("-ERR the transaction is larger than transaction_size in [limits]\r\n"));
    else
        request_answer_bytes(request, BYTES("+QUEUED\r\n"));
}

/* Braces that may be part of a value yield to the transaction's keys. */
static void queue_placed(struct request *request, const struct args *args, const struct placement *placement)
{
    struct entry entry = entry_classify(request->command, args);
    if (placement->slot != NO_ONE_SLOT) {
        entry.role = placement->tag_is_key ? ROLE_KEYED : entry.role;
        entry.prefers_slot = placement->uses_data;
        entry.slot = (uint16_t)placement->slot;
    }
    if (placement->error.length > 0)
        spoil_with(request, SPOIL_BY_PROXY, placement->error);
    else
        queue_entry(request, args, &entry, placement->tag, placement->guard);
}

/* The script of an EVALSHA, if the transaction has just brought it and the cache has yet to hear of it. */
static struct bytes find_queued_script(const struct request *request, const struct args *args)
{
    const struct transaction *transaction = transaction_of(request->session);
    const struct entry *entries = (const struct entry *)transaction->entries.data;
    size_t count = transaction->entries.length / sizeof *entries;
    char wanted[SCRIPT_HASH_LENGTH];
    char hash[SCRIPT_HASH_LENGTH];
    struct bytes found = {0};
    if (!(request->command->traits & TRAIT_SCRIPT_HASH) || !script_read_hash(args->words[1], wanted) ||
        script_cache_find(scripts_cache(request->session->worker), args->words[1], NULL))
        return found;
    struct words words = {0};
    for (size_t back = 1, offset = transaction->queue.length; back <= MIN_OF(count, RECENT_ENTRIES); back++) {
        size_t at = scripts_find_body(entries[count - back].command);
        offset -= entries[count - back].wire.length + entries[count - back].probe_length;
        if (at == 0 || found.data)
            continue;
        words_parse(&words, bytes_skip(buffer_bytes(&transaction->queue), offset));
        script_hash(words.items[at], hash);
        found = memcmp(hash, wanted, sizeof hash) == 0 ? words.items[at] : found;
    }
    words_free(&words);
    return found;
}

/* No node sees a command that the proxy answers, so none would abort the transaction for it. */
static void queue_unless_denied(struct request *request, const struct args *args)
{
    const struct command *command = request->command;
    struct bytes denial = access_denial(request->session, command->right);
    if (denial.length > 0) {
        spoil_with(request, SPOIL_AS_SERVER, denial);
    } else if (keyless_applies(command, args)) {
        keyless_place(request, args, find_queued_script(request, args), queue_placed);
    } else {
        struct entry entry = entry_classify(command, args);
        struct key_walk walk = {.specs = &command->keys, .words = args->words, .count = args->count};
        queue_entry(request, args, &entry, args->words[keys_next(&walk)], BYTES(""));
    }
}

/* The database of the commands that follow has to be known now, since they go to other nodes. */
static void queue_select(struct request *request, const struct args *args, struct bytes reply)
{
    if (bytes_equal(reply, RESP_OK)) {
        database_read(args, &transaction_of(request->session)->database);
    } else if (!database_is_missing(reply)) {
        spoil_with(request, access_is_refusal(reply) ? SPOIL_AS_SERVER : SPOIL_BY_PROXY, reply);
        return;
    }
    struct entry entry = entry_classify(request->command, args);
    queue_entry(request, args, &entry, BYTES(""), BYTES(""));
}

void transaction_queue(struct request *request, const struct args *args)
{
    if (request->command->run == database_select)
        database_inquire(request, args, queue_select);
    else
        access_inquire_unless_granted(request, args, request->command->right, queue_unless_denied);
}

static void discard(struct session *session)
{
    transaction_end(session);
    watches_end(session);
}

void transaction_discard(struct request *request, const struct args *args)
{
    (void)args;
    if (!transaction_of(request->session)) {
        request_fail(request, "ERR DISCARD without MULTI");
        return;
    }
    discard(request->session);
    request_answer_bytes(request, RESP_OK);
}

void transaction_abort(struct request *request, struct bytes error)
{
    struct bytes cause = resp_read(error).text;
    cause = bytes_start_with(cause, "ERR ") ? bytes_skip(cause, 4) : cause;
    discard(request->session);
    request_fail(request, "EXECABORT Transaction discarded because of: %.*s", (int)cause.length, cause.data);
}

void transaction_exec(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    const struct transaction *transaction = transaction_of(session);
    if (!transaction) {
        request_fail(request, "ERR EXEC without MULTI");
        return;
    }
    if (!transaction->spoiled && !transaction->footprint.refusal.block) {
        exec_start(request, args);
        return;
    }
    if (transaction->spoiled != SPOIL_AS_SERVER)
        database_insist_on(session, transaction->database);
    struct slice refusal =
        slice_keep(transaction->spoiled
                       ? slice_lend(BYTES("-EXECABORT Transaction discarded because of previous errors.\r\n"))
                       : transaction->footprint.refusal);
    discard(session);
    request_answer(request, refusal);
    slice_release(&refusal);
}
