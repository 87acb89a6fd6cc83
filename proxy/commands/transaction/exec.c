#include "commands/transaction/exec.h"

#include "base/memory.h"
#include "cluster/handshake.h"
#include "cluster/link.h"
#include "cluster/redirect.h"
#include "commands/connection/database.h"
#include "commands/scripting/scripts.h"
#include "commands/transaction/exec_scripts.h"
#include "commands/transaction/transaction.h"
#include "commands/transaction/watch.h"
#include "paging/collection.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/forward.h"
#include "session/identity.h"

static const struct right right_to_exists = {.probe = "EXISTS  x", .kind = PROBE_ANY_KEYS};

struct exec {
    struct request *request;
    struct transaction *transaction;
    struct exec_plan plan;
    struct exec_scripts scripts;
    bool stage_sent;
    size_t pending; /* calls */
    struct request *step;
    size_t step_index;
    bool has_run;         /* something has taken effect, so failures are now reported entry by entry */
    bool checks_watches;  /* the user may run EXISTS */
    struct slice verdict; /* the whole reply, if it ends before anything has run */
    struct task advance;
};

static void release_exec(struct request *request)
{
    struct exec *exec = request->job;
    task_cancel(&exec->advance);
    if (exec->step)
        request_abandon(exec->step);
    for (size_t i = 0; i < exec->plan.count; i++) {
        request->session->held_bytes -= exec->plan.entries[i].reply.bytes.length;
        slice_release(&exec->plan.entries[i].reply);
    }
    slice_release(&exec->verdict);
    exec_scripts_destroy(&exec->scripts);
    transaction_free(request->session, exec->transaction);
    watches_end(request->session);
    exec_plan_destroy(&exec->plan);
    free(exec);
}

static void set_reply(struct exec *exec, size_t index, struct slice reply)
{
    if (exec->request->session->end == END_NOW)
        reply = slice_lend(BYTES("")); /* it is over a limit, so nothing more is kept for it */
    exec->plan.entries[index].reply = slice_keep(reply);
    session_hold_bytes(exec->request->session, reply.bytes.length);
}

static void proceed_later(struct exec *exec)
{
    loop_defer(exec->request->session->worker->loop, &exec->advance);
}

static void begin_stage(struct exec *exec, size_t start)
{
    exec_plan_next_stage(&exec->plan, exec->request->session, start);
    exec->step_index = start;
    exec->stage_sent = false;
}

/* Calls */

static bool is_redirect(struct bytes error)
{
    struct redirect redirect;
    redirect_parse(error, &redirect);
    return redirect.kind != REDIRECT_NONE;
}

/* In the worker's scratch buffer. */
static struct bytes discarded(const struct exec *exec, const char *because, struct bytes error)
{
    struct bytes cause = resp_read(error).text;
    struct buffer *out = worker_scratch(exec->request->session->worker);
    resp_error(out, "EXECABORT Transaction discarded because %s: %.*s", because, (int)cause.length,
               cause.data);
    return buffer_bytes(out);
}

/* What a client should hear of a call whose EXEC gave no results. `replies` begin with MULTI's. */
static struct bytes explain_failure(const struct exec *exec, const struct call *call,
                                    const struct answer *answer)
{
    const struct batch *batch = &exec->plan.batches[call->index];
    struct bytes aborted = resp_null_array(exec->request->session->protocol);
    struct bytes replies = answer->reply.bytes;
    /* A nil tells a client to try again, which is no use if the node hung up over a size. */
    bool may_have_caused_it = batch->watch && call->sent_us != 0;
    if (answer->outcome == OUTCOME_NOT_RUN && (may_have_caused_it || bytes_start_with(replies, "-BUSY") ||
                                               bytes_start_with(replies, "-ERR Protocol error")))
        return discarded(exec, "of", replies);
    if (answer->outcome != OUTCOME_REPLY)
        return batch->watch && answer->outcome == OUTCOME_NOT_RUN ? aborted : replies;
    if (resp_is_error(replies))
        return BYTES("-ERR the node refused MULTI, so the commands may have been applied one by one\r\n");
    struct resp_value reply = {0};
    struct bytes first_error = BYTES("");
    while (replies.length > 0) {
        reply = resp_next(&replies);
        first_error = first_error.length == 0 && resp_is_error(reply.whole) ? reply.whole : first_error;
    }
    if (first_error.length == 0 || (batch->watch && is_redirect(first_error)))
        return aborted;
    if (first_error.data == reply.whole.data)
        return first_error;
    /* The client was told QUEUED, so this is its only chance to learn the cause. */
    return discarded(exec, "of previous errors", first_error);
}

static bool checks_watch(const struct exec *exec, const struct batch *batch)
{
    return batch->watch && exec->checks_watches;
}

static struct slice translate_page(struct worker_state *worker, const struct entry *entry, struct bytes page,
                                   const struct link *link)
{
    struct args args = worker_reread(worker, slice_lend(entry->wire));
    struct buffer *out = worker_scratch(worker);
    collection_step_reply(args.words, args.count, page, link_process(link), out);
    return slice_lend(buffer_bytes(out));
}

static void take_results(struct exec *exec, const struct batch *batch, struct slice results,
                         const struct link *link)
{
    struct worker_state *worker = exec->request->session->worker;
    if (checks_watch(exec, batch))
        resp_next(&results.bytes);
    for (uint32_t i = batch->first, left = batch->count; left > 0; i = exec->plan.entries[i].next, left--) {
        const struct entry *entry = &exec->plan.entries[i];
        for (uint8_t skipped = 0; skipped < entry->hidden; skipped++)
            resp_next(&results.bytes);
        struct bytes result = resp_next(&results.bytes).whole;
        if (entry->command->traits & TRAIT_SCRIPT)
            scripts_note_reply(worker, worker_reread(worker, slice_lend(entry->wire)).words[1], result);
        set_reply(exec, i,
                  entry_scans_collection(entry) ? translate_page(worker, entry, result, link)
                                                : (struct slice){result, results.block});
    }
}

static void on_executed(struct call *call, const struct answer *answer)
{
    struct exec *exec = ((struct request *)call->context)->job;
    const struct batch *batch = &exec->plan.batches[call->index];
    struct resp_value results = {0};
    for (struct bytes replies = answer->reply.bytes; replies.length > 0;)
        results = resp_next(&replies);
    bool ran = results.type == '*' && results.number == batch->count + batch->hidden &&
               !resp_is_error(answer->reply.bytes);
    struct bytes failure = ran ? BYTES("") : explain_failure(exec, call, answer);

    if (!ran && !exec->has_run && (batch->watch || exec->pending == 1)) {
        slice_release(&exec->verdict);
        exec->verdict = slice_keep(slice_lend(failure));
    } else {
        if (ran)
            take_results(exec, batch, (struct slice){results.text, answer->reply.block}, answer->link);
        for (uint32_t i = batch->first, left = ran ? 0 : batch->count; left > 0;
             i = exec->plan.entries[i].next, left--)
            set_reply(exec, i, slice_lend(failure));
        exec->has_run |= batch->count > 0;
    }
    if (batch->watch && answer->link && !resp_is_error(answer->reply.bytes))
        watch_return_link(batch->watch);
    if (--exec->pending == 0)
        proceed_later(exec);
}

static void write_entry(struct worker_state *worker, const struct entry *entry, struct buffer *out)
{
    if (entry_scans_collection(entry)) {
        struct args args = worker_reread(worker, slice_lend(entry->wire));
        collection_step_command(args.words, args.count, out);
    } else {
        buffer_append(out, entry->wire);
    }
}

/* That of the batch's highest database, since a link of it proves that its node has them all. */
static struct lane *highest_lane(const struct exec *exec, const struct batch *batch)
{
    const struct session *session = exec->request->session;
    struct lane_options options = session_options(session);
    options.database = 0;
    for (uint32_t i = batch->first, left = batch->count; left > 0; i = exec->plan.entries[i].next, left--)
        options.database = MAX_OF(options.database, exec->plan.entries[i].database);
    return options.database == session->database ? session->lane : identity_lane(session->identity, options);
}

/* A watched key that is missing could be created on the node that imports its slot, where the watch cannot
 * see. EXISTS makes the watching node redirect in that case, and also when the slot has left. */
static void write_batch(struct exec *exec, struct batch *batch, int32_t database, struct buffer *out)
{
    struct worker_state *worker = exec->request->session->worker;
    resp_command_text(out, "MULTI");
    batch->hidden = checks_watch(exec, batch);
    if (checks_watch(exec, batch)) {
        resp_array(out, 1 + batch->watch->key_count);
        resp_bulk_text(out, "EXISTS");
        buffer_append(out, buffer_bytes(&batch->watch->keys));
    }
    exec_scripts_begin_call(&exec->scripts);
    for (uint32_t i = batch->first, left = batch->count; left > 0; i = exec->plan.entries[i].next, left--) {
        struct entry *entry = &exec->plan.entries[i];
        if (entry->command->prepare) {
            struct args args = worker_reread(worker, slice_lend(entry->wire));
            entry->command->prepare(exec->request->session, entry->command, &args, NULL);
        }
        bool switches = entry->database != database;
        database = entry->database;
        if (switches)
            handshake_write_select(database, out);
        batch->switches |= switches;
        buffer_append(out, (struct bytes){entry->wire.data + entry->wire.length, entry->probe_length});
        bool guarded = exec_scripts_rewrite(&exec->scripts, worker, entry, out);
        entry->hidden = (uint8_t)(switches + (entry->probe_length > 0) + guarded);
        batch->hidden += entry->hidden;
        if (!guarded)
            write_entry(worker, entry, out);
    }
    resp_command_text(out, "EXEC");
}

static void send_batch(struct exec *exec, struct batch *batch)
{
    struct request *request = exec->request;
    bool writes = false;
    unsigned traits = 0;
    bool may_block = false;
    bool needs_primary = false;
    for (uint32_t i = batch->first, left = batch->count; left > 0; i = exec->plan.entries[i].next, left--) {
        const struct command *command = exec->plan.entries[i].command;
        traits |= command->traits;
        may_block |= exec->plan.entries[i].may_block;
        needs_primary |= command_is_keyed(command);
        writes |= command_is_keyed(command) ? !command->reads_only : command->traits & TRAIT_CHANGES;
    }
    enum route route = batch->slot != NO_SLOT                         ? ROUTE_SLOT
                       : (traits & TRAIT_PUBLISHES) && !needs_primary ? ROUTE_HOME
                                                                      : ROUTE_ANY;
    struct buffer *payload = worker_scratch(request->session->worker);
    struct lane *lane = batch->watch ? batch->watch->link->lane : highest_lane(exec, batch);
    write_batch(exec, batch, lane->options.database, payload);
    struct call *call = call_new(lane, batch->watch ? ROUTE_LINK : route, slice_lend(buffer_bytes(payload)),
                                 on_executed, request);
    call->slot = batch->slot % SLOT_COUNT;
    call->index = (uint32_t)(batch - exec->plan.batches);
    call->replies = batch->count + 2 + batch->hidden;
    call->writes = writes;
    call->spends_link = batch->switches;
    forward_apply_traits(call, traits);
    if (batch->watch) {
        call->link = batch->watch->link;
        call->is_asking = batch->watch->asking;
    } else if (may_block || batch->switches || size_may_count_as_huge(payload->length)) {
        /* Should the node refuse MULTI, a command that can block would. */
        call->use = LINK_PRIVATE;
    }
    batch->sent = true;
    exec->pending++;
    request_send(request, call);
}

static void on_proven(struct call *call, const struct answer *answer)
{
    struct exec *exec = ((struct request *)call->context)->job;
    if (answer->outcome != OUTCOME_REPLY)
        exec->verdict = slice_keep(slice_lend(discarded(exec, "of", answer->reply.bytes)));
    proceed_later(exec);
}

/* A watch's link is there already, so another has to show that a SELECT cannot fail on its node and leave the
 * commands in the wrong database. Returns whether that has to be waited for. */
static bool prove_databases(struct exec *exec, struct batch *batch)
{
    const struct link *link = batch->watch->link;
    struct lane *lane = highest_lane(exec, batch);
    if (batch->is_proven || lane->options.database <= link->lane->options.database)
        return false;
    struct call *call = call_new(lane, ROUTE_NODE, slice_lend(RESP_PING), on_proven, exec->request);
    call->node = link->node;
    batch->is_proven = true;
    request_send(exec->request, call);
    return true;
}

/* Nothing may run until every watch has held. So watched slots go one at a time: all but one are only tested,
 * with an empty transaction, and their commands join the unwatched slots, which go last and together. */
static bool send_batches(struct exec *exec)
{
    struct exec_plan *plan = &exec->plan;
    struct batch *chosen = NULL;
    for (struct batch *batch = plan->batches; batch < plan->batches + plan->batch_count; batch++)
        if (batch->watch && !batch->sent && (!chosen || chosen->count > 0))
            chosen = batch;
    size_t watched = 0;
    for (size_t i = 0; i < plan->batch_count; i++)
        watched += plan->batches[i].watch && !plan->batches[i].sent;
    if (chosen && watched > 1 && chosen->count > 0) {
        struct batch *test = &plan->batches[plan->batch_count++];
        *test = (struct batch){.slot = chosen->slot, .watch = chosen->watch};
        chosen->watch = NULL;
        chosen = test;
    }
    if (chosen && prove_databases(exec, chosen))
        return true;
    for (struct batch *batch = plan->batches; batch < plan->batches + plan->batch_count; batch++)
        if (chosen ? batch == chosen : !batch->sent)
            send_batch(exec, batch);
    exec->stage_sent = !chosen;
    return exec->pending > 0;
}

/* Steps */

/* What follows a write may count on it, as a DEL does on the RENAME that has saved the value. */
static void skip_the_rest(struct exec *exec)
{
    for (size_t i = exec->step_index + 1; i < exec->plan.count; i++)
        set_reply(exec, i,
                  slice_lend(BYTES("-ERR not run, since an earlier command across slots failed\r\n")));
    exec->plan.stage_end = exec->plan.count;
    database_insist_on(exec->request->session, exec->transaction->database);
}

static void on_step_answered(struct session *session, struct slice reply)
{
    struct exec *exec = session->holder->job;
    if (exec->step->falls_short && resp_is_error(reply.bytes))
        skip_the_rest(exec);
    exec->step = NULL;
    exec->has_run = true;
    set_reply(exec, exec->step_index, reply);
    proceed_later(exec);
}

static bool start_step(struct exec *exec)
{
    size_t end = MIN_OF(exec->plan.stage_end + 1, exec->plan.count);
    while (exec->step_index < end && exec->plan.entries[exec->step_index].reply.block)
        exec->step_index++;
    if (exec->step_index == end)
        return false;
    struct session *session = exec->request->session;
    const struct entry *entry = &exec->plan.entries[exec->step_index];
    exec->step = request_new_step(session, entry->command, on_step_answered);
    exec->step->text = slice_keep(slice_lend(entry->wire));
    struct args args = request_args(exec->step);
    if (entry->command->run == database_select)
        database_select_as_judged(exec->step, &args, entry->database);
    else
        session->worker->shared->run_step(exec->step, &args);
    return true;
}

static bool watches_are_lost(const struct exec *exec)
{
    const struct watches *watches = watches_of(exec->request->session);
    bool needed = false;
    for (size_t i = 0; i < exec->plan.batch_count; i++)
        needed |= exec->plan.batches[i].watch && !exec->plan.batches[i].sent;
    return needed && watches->broken;
}

static void answer_all(struct exec *exec)
{
    struct request *request = exec->request;
    struct buffer *out = worker_scratch(request->session->worker);
    resp_array(out, exec->plan.count);
    for (size_t i = 0; i < exec->plan.count; i++)
        buffer_append(out, exec->plan.entries[i].reply.bytes);
    request_end_job(request);
    request_answer_buffer(request, out);
}

static void advance(struct task *task)
{
    struct exec *exec = CONTAINER_OF(task, struct exec, advance);
    struct request *request = exec->request;
    if (exec->verdict.block) {
        if (resp_is_error(exec->verdict.bytes))
            database_insist_on(request->session, exec->transaction->database);
        request_answer(request, exec->verdict);
    } else if (!exec->stage_sent && watches_are_lost(exec)) {
        request_answer_bytes(request, resp_null_array(request->session->protocol));
    } else if ((!exec->stage_sent && send_batches(exec)) || start_step(exec)) {
        return;
    } else if (exec->plan.stage_end + 1 < exec->plan.count) {
        begin_stage(exec, exec->plan.stage_end + 1);
        proceed_later(exec);
    } else {
        answer_all(exec);
    }
}

static void begin(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    struct exec *exec = memory_new(sizeof *exec);
    *exec = (struct exec){
        .request = request,
        .transaction = transaction_of(session),
        .checks_watches = access_denial(session, &right_to_exists).length == 0,
        .advance.run = advance,
    };
    session_attach(session, &transaction_feature, NULL);
    request_set_job(request, exec, release_exec);

    exec_plan_init(&exec->plan, session, exec->transaction);
    if (watches_of(session) && watches_of(session)->broken) {
        request_answer_bytes(request, resp_null_array(session->protocol));
    } else {
        if (exec->transaction->names_scripts || exec->transaction->names_read_only_scripts)
            exec_scripts_init(&exec->scripts, session, &exec->plan);
        begin_stage(exec, 0);
        proceed_later(exec);
    }
}

/* What the proxy adds to a transaction depends on what its user may run. */

static void inquire_if(bool needed, struct request *request, const struct args *args,
                       const struct right *right, handler *then)
{
    if (needed)
        access_inquire(request, args, right, then);
    else
        then(request, args);
}

static void inquire_about_eval_ro(struct request *request, const struct args *args)
{
    inquire_if(transaction_of(request->session)->names_read_only_scripts, request, args, &right_to_eval_ro,
               begin);
}

static void inquire_about_eval(struct request *request, const struct args *args)
{
    inquire_if(transaction_of(request->session)->names_scripts, request, args, &right_to_eval,
               inquire_about_eval_ro);
}

void exec_start(struct request *request, const struct args *args)
{
    inquire_if(watches_of(request->session) != NULL, request, args, &right_to_exists, inquire_about_eval);
}
