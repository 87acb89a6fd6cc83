#include "commands/transaction/exec.h"

#include "base/memory.h"
#include "cluster/redirect.h"
#include "commands/scripting/scripts.h"
#include "commands/transaction/exec_scripts.h"
#include "commands/transaction/transaction.h"
#include "commands/transaction/watch.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/forward.h"

static const struct right right_to_exists = {.probe = "EXISTS  x", .kind = PROBE_ANY_KEYS};

struct execution {
    struct request *request;
    struct transaction *transaction;
    struct agenda agenda;
    struct exec_scripts scripts;
    struct charge charge;
    bool stage_sent;
    size_t pending; /* calls */
    struct request *step;
    size_t step_index;
    bool has_run;         /* something has taken effect, so failures are now reported entry by entry */
    bool checks_watches;  /* the user may run EXISTS */
    struct slice verdict; /* the whole reply, if it ends before anything has run */
    struct task advance;
};

static void release_execution(struct request *request)
{
    struct execution *execution = request->job;
    task_cancel(&execution->advance);
    if (execution->step)
        request_abandon(execution->step);
    for (size_t i = 0; i < execution->agenda.count; i++) {
        request->session->held_bytes -= execution->agenda.entries[i].reply.bytes.length;
        slice_release(&execution->agenda.entries[i].reply);
    }
    slice_release(&execution->verdict);
    exec_scripts_destroy(&execution->scripts);
    session_charge(request->session, &execution->charge, 0);
    transaction_free(request->session, execution->transaction);
    watches_end(request->session);
    agenda_destroy(&execution->agenda);
    free(execution);
}

static void set_reply(struct execution *execution, size_t index, struct slice reply)
{
    if (execution->request->session->end == END_NOW)
        reply = slice_lend(BYTES("")); /* it is over a limit, so nothing more is kept for it */
    execution->agenda.entries[index].reply = slice_keep(reply);
    session_hold_bytes(execution->request->session, reply.bytes.length);
}

static void proceed_later(struct execution *execution)
{
    loop_defer(execution->request->session->service->loop, &execution->advance);
}

static void begin_stage(struct execution *execution, size_t start)
{
    agenda_plan_stage(&execution->agenda, execution->request->session, start);
    execution->step_index = start;
    execution->stage_sent = false;
}

/* Calls */

static bool is_redirect(struct bytes error)
{
    struct redirect redirect;
    redirect_parse(error, &redirect);
    return redirect.kind != REDIRECT_NONE;
}

/* In the service's scratch buffer. */
static struct bytes discarded(const struct execution *execution, const char *because, struct bytes error)
{
    struct bytes cause = resp_read(error).text;
    struct buffer *out = service_scratch(execution->request->session->service);
    resp_error(out, "EXECABORT Transaction discarded because %s: %.*s", because, (int)cause.length,
               cause.data);
    return buffer_bytes(out);
}

/* What a client should hear of a call whose EXEC gave no results. `replies` begin with MULTI's. */
static struct bytes explain_failure(const struct execution *execution, const struct batch *batch,
                                    const struct answer *answer)
{
    struct bytes aborted = resp_null_array(execution->request->session->protocol);
    struct bytes replies = answer->reply.bytes;
    if (answer->outcome == OUTCOME_NOT_RUN &&
        (bytes_start_with(replies, "-BUSY") || bytes_start_with(replies, "-ERR Protocol error")))
        return discarded(execution, "of", replies);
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
    return discarded(execution, "of previous errors", first_error);
}

static bool checks_watch(const struct execution *execution, const struct batch *batch)
{
    return batch->watch && execution->checks_watches;
}

static void take_results(struct execution *execution, const struct batch *batch, struct slice results)
{
    struct service *service = execution->request->session->service;
    if (checks_watch(execution, batch))
        resp_next(&results.bytes);
    for (uint32_t i = batch->first, left = batch->count; left > 0;
         i = execution->agenda.entries[i].next, left--) {
        const struct entry *entry = &execution->agenda.entries[i];
        if (entry->guarded)
            resp_next(&results.bytes);
        struct bytes result = resp_next(&results.bytes).whole;
        if (entry->command->traits & TRAIT_SCRIPT)
            scripts_note_reply(service, service_reread(service, slice_lend(entry->wire)).words[1], result);
        set_reply(execution, i, (struct slice){result, results.block});
    }
}

static void on_executed(struct call *call, const struct answer *answer)
{
    struct execution *execution = ((struct request *)call->context)->job;
    const struct batch *batch = &execution->agenda.batches[call->index];
    struct resp_value results = {0};
    for (struct bytes replies = answer->reply.bytes; replies.length > 0;)
        results = resp_next(&replies);
    bool ran = results.type == '*' && results.number == batch->count + batch->hidden &&
               !resp_is_error(answer->reply.bytes);
    struct bytes failure = ran ? BYTES("") : explain_failure(execution, batch, answer);

    if (!ran && !execution->has_run && (batch->watch || execution->pending == 1)) {
        slice_release(&execution->verdict);
        execution->verdict = slice_keep(slice_lend(failure));
    } else {
        if (ran)
            take_results(execution, batch, (struct slice){results.text, answer->reply.block});
        for (uint32_t i = batch->first, left = ran ? 0 : batch->count; left > 0;
             i = execution->agenda.entries[i].next, left--)
            set_reply(execution, i, slice_lend(failure));
        execution->has_run |= batch->count > 0;
    }
    if (batch->watch && answer->link && !resp_is_error(answer->reply.bytes))
        watch_return_link(batch->watch);
    if (--execution->pending == 0)
        proceed_later(execution);
}

/* A watched key that is missing could be created on the node that imports its slot, where the watch cannot
 * see. EXISTS makes the watching node redirect in that case, and also when the slot has left. */
static void write_batch(struct execution *execution, struct batch *batch, struct buffer *out)
{
    struct service *service = execution->request->session->service;
    resp_command_text(out, "MULTI");
    batch->hidden = checks_watch(execution, batch);
    if (checks_watch(execution, batch)) {
        resp_array(out, 1 + batch->watch->key_count);
        resp_bulk_text(out, "EXISTS");
        buffer_append(out, buffer_bytes(&batch->watch->keys));
    }
    exec_scripts_begin_call(&execution->scripts);
    for (uint32_t i = batch->first, left = batch->count; left > 0;
         i = execution->agenda.entries[i].next, left--) {
        struct entry *entry = &execution->agenda.entries[i];
        if (entry->command->prepare) {
            struct args args = service_reread(service, slice_lend(entry->wire));
            entry->command->prepare(execution->request->session, entry->command, &args, NULL);
        }
        entry->guarded = exec_scripts_rewrite(&execution->scripts, service, entry, out);
        batch->hidden += entry->guarded;
        if (!entry->guarded)
            buffer_append(out, entry->wire);
    }
    resp_command_text(out, "EXEC");
}

static void send_batch(struct execution *execution, struct batch *batch)
{
    struct request *request = execution->request;
    bool writes = false;
    unsigned traits = 0;
    bool may_block = false;
    bool needs_primary = false;
    for (uint32_t i = batch->first, left = batch->count; left > 0;
         i = execution->agenda.entries[i].next, left--) {
        const struct command *command = execution->agenda.entries[i].command;
        traits |= command->traits;
        may_block |= execution->agenda.entries[i].may_block;
        needs_primary |= command_is_keyed(command);
        writes |= command_is_keyed(command) ? !command->reads_only : command->traits & TRAIT_CHANGES;
    }
    enum route route = batch->slot != NO_SLOT                         ? ROUTE_SLOT
                       : (traits & TRAIT_PUBLISHES) && !needs_primary ? ROUTE_HOME
                                                                      : ROUTE_ANY;
    struct buffer *payload = service_scratch(request->session->service);
    write_batch(execution, batch, payload);
    struct call *call = request_call(request, batch->watch ? ROUTE_LINK : route,
                                     slice_lend(buffer_bytes(payload)), on_executed);
    call->slot = batch->slot % SLOT_COUNT;
    call->index = (uint32_t)(batch - execution->agenda.batches);
    call->replies = batch->count + 2 + batch->hidden;
    call->flags = (writes ? CALL_WRITES : 0) | ((traits & TRAITS_FENCED) ? CALL_FENCED : 0);
    if (batch->watch) {
        call->link = batch->watch->link;
        call->flags |= batch->watch->asking ? CALL_ASKING : 0;
    } else if (may_block || size_may_count_as_huge(payload->length)) {
        /* Should the node refuse MULTI, a command that can block would. */
        call->flags |= CALL_PRIVATE;
    }
    call->flags |= (traits & TRAITS_CODE) ? CALL_SCRIPT : 0;
    batch->sent = true;
    execution->pending++;
    request_send(request, call);
}

/* Nothing may run until every watch has held. So watched slots go one at a time: all but one are only tested,
 * with an empty transaction, and their commands join the unwatched slots, which go last and together. */
static bool send_batches(struct execution *execution)
{
    struct agenda *agenda = &execution->agenda;
    struct batch *chosen = NULL;
    for (struct batch *batch = agenda->batches; batch < agenda->batches + agenda->batch_count; batch++)
        if (batch->watch && !batch->sent && (!chosen || chosen->count > 0))
            chosen = batch;
    size_t watched = 0;
    for (size_t i = 0; i < agenda->batch_count; i++)
        watched += agenda->batches[i].watch && !agenda->batches[i].sent;
    if (chosen && watched > 1 && chosen->count > 0) {
        struct batch *test = &agenda->batches[agenda->batch_count++];
        *test = (struct batch){.slot = chosen->slot, .watch = chosen->watch};
        chosen->watch = NULL;
        chosen = test;
    }
    for (struct batch *batch = agenda->batches; batch < agenda->batches + agenda->batch_count; batch++)
        if (chosen ? batch == chosen : !batch->sent)
            send_batch(execution, batch);
    execution->stage_sent = !chosen;
    return execution->pending > 0;
}

/* Steps */

static void on_step_answered(struct session *session, struct slice reply)
{
    struct execution *execution = session->holder->job;
    execution->step = NULL;
    execution->has_run = true;
    set_reply(execution, execution->step_index, reply);
    proceed_later(execution);
}

static bool start_step(struct execution *execution)
{
    size_t end = MIN_OF(execution->agenda.stage_end + 1, execution->agenda.count);
    while (execution->step_index < end && execution->agenda.entries[execution->step_index].reply.block)
        execution->step_index++;
    if (execution->step_index == end)
        return false;
    struct session *session = execution->request->session;
    const struct entry *entry = &execution->agenda.entries[execution->step_index];
    execution->step = request_new_step(session, entry->command, on_step_answered);
    execution->step->text = slice_keep(slice_lend(entry->wire));
    struct args args = request_args(execution->step);
    session->service->fleet->run_step(execution->step, &args);
    return true;
}

static bool watches_are_lost(const struct execution *execution)
{
    const struct watches *watches = watches_of(execution->request->session);
    bool needed = false;
    for (size_t i = 0; i < execution->agenda.batch_count; i++)
        needed |= execution->agenda.batches[i].watch && !execution->agenda.batches[i].sent;
    return needed && watches->broken;
}

static void answer_all(struct execution *execution)
{
    struct request *request = execution->request;
    struct buffer *out = service_scratch(request->session->service);
    resp_array(out, execution->agenda.count);
    for (size_t i = 0; i < execution->agenda.count; i++)
        buffer_append(out, execution->agenda.entries[i].reply.bytes);
    request_end_job(request);
    request_answer_buffer(request, out);
}

static void advance(struct task *task)
{
    struct execution *execution = CONTAINER_OF(task, struct execution, advance);
    struct request *request = execution->request;
    if (execution->verdict.block) {
        request_answer(request, execution->verdict);
    } else if (!execution->stage_sent && watches_are_lost(execution)) {
        request_answer_bytes(request, resp_null_array(request->session->protocol));
    } else if ((!execution->stage_sent && send_batches(execution)) || start_step(execution)) {
        return;
    } else if (execution->agenda.stage_end + 1 < execution->agenda.count) {
        begin_stage(execution, execution->agenda.stage_end + 1);
        proceed_later(execution);
    } else {
        answer_all(execution);
    }
}

static void begin(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    struct execution *execution = memory_new(sizeof *execution);
    *execution = (struct execution){
        .request = request,
        .transaction = transaction_of(session),
        .checks_watches = access_denial(session, &right_to_exists).length == 0,
        .advance.run = advance,
    };
    session_attach(session, &transaction_feature, NULL);
    request_set_job(request, execution, release_execution);

    const char *error = agenda_init(&execution->agenda, session, execution->transaction);
    session_charge(session, &execution->charge, execution->agenda.count * sizeof(struct entry));
    if (error) {
        request_fail(request, "%s", error);
    } else if (watches_of(session) && watches_of(session)->broken) {
        request_answer_bytes(request, resp_null_array(session->protocol));
    } else {
        if (execution->transaction->names_scripts || execution->transaction->names_read_only_scripts)
            exec_scripts_init(&execution->scripts, session, &execution->agenda);
        begin_stage(execution, 0);
        proceed_later(execution);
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

void execution_start(struct request *request, const struct args *args)
{
    inquire_if(watches_of(request->session) != NULL, request, args, &right_to_exists, inquire_about_eval);
}
