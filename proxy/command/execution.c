#include "command/execution.h"

#include "base/memory.h"
#include "cluster/redirect.h"
#include "command/access.h"
#include "command/dispatch.h"
#include "command/forward.h"
#include "command/transaction.h"
#include "command/watch.h"
#include "resp/write.h"

#define ERROR_NOT_ATOMIC                                                                                \
    "CROSSSLOT Keys in request don't hash to the same slot, or a command in it spans the cluster, so "  \
    "nothing was "                                                                                      \
    "run; give the keys one hash tag, or set cross_slot_transactions = split in [proxy], which is not " \
    "atomic"

enum role {
    ROLE_KEYED,   /* belongs to its slot's call */
    ROLE_RIDER,   /* joins the stage's call if there is only one, and else is a step after it */
    ROLE_ASIDE,   /* a step after the stage */
    ROLE_DIVIDER, /* a step that ends the stage */
};

enum {
    NO_SLOT = SLOT_COUNT
};

struct entry {
    struct bytes wire;
    const struct command *command;
    struct slice reply; /* set once it has run */
    uint32_t next;      /* the next entry of its call */
    uint16_t slot;
    uint8_t role;
};

/* One call's entries. */
struct batch {
    uint32_t first, last, count;
    uint16_t slot;
    struct watch *watch;
    bool sent;
};

struct execution {
    struct request *request;
    struct transaction *transaction;
    struct entry *entries;
    size_t count;
    size_t stage_end; /* where the divider is, if there is one */
    struct batch *batches;
    size_t batch_count, pending;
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
    for (size_t i = 0; i < execution->count; i++) {
        request->session->held_bytes -= execution->entries[i].reply.bytes.length;
        slice_release(&execution->entries[i].reply);
    }
    slice_release(&execution->verdict);
    transaction_free(execution->transaction);
    watches_end(request->session);
    free(execution->entries);
    free(execution->batches);
    free(execution);
}

static void set_reply(struct execution *execution, size_t index, struct slice reply)
{
    execution->entries[index].reply = slice_keep(reply);
    session_hold_bytes(execution->request->session, reply.bytes.length);
}

static void proceed_later(struct execution *execution)
{
    loop_defer(execution->request->session->service->loop, &execution->advance);
}

/* Planning */

static void classify(struct entry *entry, const struct args *args)
{
    const struct command *command = entry->command;
    if (!command_is_keyed(command)) {
        bool rides = command->traits & TRAIT_RIDES;
        entry->role = rides ? ROLE_RIDER : (command->traits & TRAIT_SEES_DATA) ? ROLE_DIVIDER : ROLE_ASIDE;
        return;
    }
    struct key_summary keys = keys_summarise(&command->keys, args->words, args->count);
    entry->slot = keys.slot;
    entry->role = keys.crosses_slots ? ROLE_DIVIDER : keys.count > 0 ? ROLE_KEYED : ROLE_RIDER;
}

/* Returns an error if the transaction may not run. */
static const char *read_entries(struct execution *execution)
{
    const struct session *session = execution->request->session;
    struct bytes rest = buffer_bytes(&execution->transaction->queue);
    const struct watches *watches = session->watches;
    bool watched = watches && watches->count > 0;
    uint16_t slot = watched ? CONTAINER_OF(watches->all.next, struct watch, in_session)->slot : NO_SLOT;
    bool atomic = !watched || watches->count == 1;
    size_t dividers = 0;
    for (size_t i = 0; i < execution->count; i++) {
        struct args args = service_reread(session->service, slice_lend(rest));
        struct entry *entry = &execution->entries[i];
        entry->wire = args.wire.bytes;
        entry->command = catalog_find(session->service->catalog, args.words, args.count);
        rest = bytes_skip(rest, entry->wire.length);
        if (!entry->command)
            return "EXECABORT Transaction discarded because the nodes do not know EVAL.";
        classify(entry, &args);
        if (entry->role == ROLE_DIVIDER && command_is_keyed(entry->command)) {
            if (entry->command->way != WAY_SPLIT)
                return ERROR_CROSSSLOT;
            atomic = false;
        }
        if (entry->role == ROLE_KEYED) {
            atomic &= slot == NO_SLOT || slot == entry->slot;
            slot = entry->slot;
        }
        dividers += entry->role == ROLE_DIVIDER;
    }
    atomic &= dividers == 0 || (dividers == 1 && slot == NO_SLOT);
    return atomic || session->service->config->proxy.cross_slot_transactions == CROSS_SLOT_SPLIT
               ? NULL
               : ERROR_NOT_ATOMIC;
}

static struct batch *batch_for(struct execution *execution, uint16_t slot)
{
    uint16_t *number = &execution->request->session->service->part_of_slot[slot];
    if (*number == 0) {
        execution->batches[execution->batch_count++] = (struct batch){.slot = slot};
        *number = (uint16_t)execution->batch_count;
    }
    return &execution->batches[*number - 1];
}

static void add_to_batch(struct execution *execution, struct batch *batch, uint32_t index)
{
    if (batch->count++ == 0)
        batch->first = index;
    else
        execution->entries[batch->last].next = index;
    batch->last = index;
}

/* Watches belong to the first stage, and come first in it. */
static void plan_stage(struct execution *execution, size_t start)
{
    struct session *session = execution->request->session;
    size_t end = start;
    execution->batch_count = 0;
    if (start == 0 && session->watches) {
        list_each(item, &session->watches->all) {
            struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
            batch_for(execution, watch->slot)->watch = watch;
        }
    }
    for (; end < execution->count && execution->entries[end].role != ROLE_DIVIDER; end++)
        if (execution->entries[end].role == ROLE_KEYED)
            batch_for(execution, execution->entries[end].slot);
    bool takes_riders = execution->batch_count <= 1;
    for (uint32_t i = (uint32_t)start; i < end; i++) {
        const struct entry *entry = &execution->entries[i];
        if (entry->role == ROLE_KEYED) {
            add_to_batch(execution, batch_for(execution, entry->slot), i);
        } else if (entry->role == ROLE_RIDER && takes_riders) {
            if (execution->batch_count == 0)
                execution->batches[execution->batch_count++] = (struct batch){.slot = NO_SLOT};
            add_to_batch(execution, &execution->batches[0], i);
        }
    }
    for (size_t i = 0; i < execution->batch_count; i++)
        session->service->part_of_slot[execution->batches[i].slot % SLOT_COUNT] = 0;
    execution->step_index = start;
    execution->stage_end = end;
}

/* Calls */

static bool is_redirect(struct bytes error)
{
    struct redirect redirect;
    redirect_parse(error, &redirect);
    return redirect.kind != REDIRECT_NONE;
}

/* What a client should hear of a call whose EXEC gave no results. `replies` begin with MULTI's. */
static struct bytes explain_failure(const struct execution *execution, const struct batch *batch,
                                    const struct answer *answer)
{
    struct bytes aborted = resp_null_array(execution->request->session->protocol);
    struct bytes replies = answer->reply.bytes;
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
    struct bytes cause = resp_read(first_error).text;
    struct buffer *out = service_scratch(execution->request->session->service);
    resp_error(out, "EXECABORT Transaction discarded because of previous errors: %.*s", (int)cause.length,
               cause.data);
    return buffer_bytes(out);
}

static size_t hidden_replies(const struct execution *execution, const struct batch *batch)
{
    return batch->watch && execution->checks_watches;
}

static void on_executed(struct call *call, const struct answer *answer)
{
    struct execution *execution = ((struct request *)call->context)->job;
    const struct batch *batch = &execution->batches[call->index];
    struct resp_value results = {0};
    for (struct bytes replies = answer->reply.bytes; replies.length > 0;)
        results = resp_next(&replies);
    size_t hidden = hidden_replies(execution, batch);
    bool ran = results.type == '*' && (size_t)results.number == batch->count + hidden &&
               !resp_is_error(answer->reply.bytes);
    struct bytes failure = ran ? BYTES("") : explain_failure(execution, batch, answer);

    if (!ran && !execution->has_run && (batch->watch || execution->pending == 1)) {
        slice_release(&execution->verdict);
        execution->verdict = slice_keep(slice_lend(failure));
    } else {
        if (ran && hidden)
            resp_next(&results.text);
        for (uint32_t i = batch->first, left = batch->count; left > 0; i = execution->entries[i].next, left--)
            set_reply(execution, i,
                      (struct slice){ran ? resp_next(&results.text).whole : failure,
                                     ran ? answer->reply.block : NULL});
        execution->has_run |= batch->count > 0;
    }
    if (batch->watch && answer->link && !resp_is_error(answer->reply.bytes))
        watch_return_link(batch->watch);
    if (--execution->pending == 0)
        proceed_later(execution);
}

/* A watched key that is missing could be created on the node that imports its slot, where the watch cannot
 * see. EXISTS makes the watching node redirect in that case, and also when the slot has left. */
static void write_batch(const struct execution *execution, const struct batch *batch, struct buffer *out)
{
    resp_command_text(out, "MULTI");
    if (hidden_replies(execution, batch)) {
        resp_array(out, 1 + batch->watch->key_count);
        resp_bulk_text(out, "EXISTS");
        buffer_append(out, buffer_bytes(&batch->watch->keys));
    }
    for (uint32_t i = batch->first, left = batch->count; left > 0; i = execution->entries[i].next, left--)
        buffer_append(out, execution->entries[i].wire);
    resp_command_text(out, "EXEC");
}

static void send_batch(struct execution *execution, struct batch *batch)
{
    struct request *request = execution->request;
    bool writes = false;
    unsigned traits = 0;
    bool needs_primary = false;
    for (uint32_t i = batch->first, left = batch->count; left > 0; i = execution->entries[i].next, left--) {
        const struct command *command = execution->entries[i].command;
        traits |= command->traits;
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
    call->index = (uint32_t)(batch - execution->batches);
    call->replies = batch->count + 2 + (uint32_t)hidden_replies(execution, batch);
    call->flags = writes ? CALL_WRITES : 0;
    if (batch->watch) {
        call->link = batch->watch->link;
        call->flags |= batch->watch->asking ? CALL_ASKING : 0;
    } else if (forward_is_huge(call->payload.bytes)) {
        call->flags |= CALL_PRIVATE;
    }
    if (traits & TRAITS_CODE)
        busy_look_out(request->session->service, call);
    batch->sent = true;
    execution->pending++;
    request_send(request, call);
}

/* Nothing may run until every watch has held. So watched slots go one at a time: all but one are only tested,
 * with an empty transaction, and their commands join the unwatched slots, which go last and together. */
static bool send_batches(struct execution *execution)
{
    struct batch *chosen = NULL;
    for (struct batch *batch = execution->batches; batch < execution->batches + execution->batch_count;
         batch++)
        if (batch->watch && !batch->sent && (!chosen || chosen->count > 0))
            chosen = batch;
    size_t watched = 0;
    for (size_t i = 0; i < execution->batch_count; i++)
        watched += execution->batches[i].watch && !execution->batches[i].sent;
    if (chosen && watched > 1 && chosen->count > 0) {
        struct batch *test = &execution->batches[execution->batch_count++];
        *test = (struct batch){.slot = chosen->slot, .watch = chosen->watch};
        chosen->watch = NULL;
        chosen = test;
    }
    for (struct batch *batch = execution->batches; batch < execution->batches + execution->batch_count;
         batch++)
        if (chosen ? batch == chosen : !batch->sent)
            send_batch(execution, batch);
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
    size_t end = MIN_OF(execution->stage_end + 1, execution->count);
    while (execution->step_index < end && execution->entries[execution->step_index].reply.block)
        execution->step_index++;
    if (execution->step_index == end)
        return false;
    struct session *session = execution->request->session;
    const struct entry *entry = &execution->entries[execution->step_index];
    execution->step = request_new_step(session, entry->command, on_step_answered);
    execution->step->text = slice_keep(slice_lend(entry->wire));
    struct args args = request_args(execution->step);
    dispatch_step(execution->step, &args);
    return true;
}

static bool watches_are_lost(const struct execution *execution)
{
    const struct watches *watches = execution->request->session->watches;
    bool needed = false;
    for (size_t i = 0; i < execution->batch_count; i++)
        needed |= execution->batches[i].watch && !execution->batches[i].sent;
    return needed && watches->broken;
}

static void answer_all(struct execution *execution)
{
    struct request *request = execution->request;
    struct buffer *out = service_scratch(request->session->service);
    resp_array(out, execution->count);
    for (size_t i = 0; i < execution->count; i++)
        buffer_append(out, execution->entries[i].reply.bytes);
    request_end_job(request);
    request_answer_buffer(request, out);
}

static void advance(struct task *task)
{
    struct execution *execution = CONTAINER_OF(task, struct execution, advance);
    struct request *request = execution->request;
    if (execution->verdict.block) {
        request_answer(request, execution->verdict);
    } else if (watches_are_lost(execution)) {
        request_answer_bytes(request, resp_null_array(request->session->protocol));
    } else if (send_batches(execution) || start_step(execution)) {
        return;
    } else if (execution->stage_end + 1 < execution->count) {
        plan_stage(execution, execution->stage_end + 1);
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
    size_t count = session->transaction->count;
    *execution = (struct execution){
        .request = request,
        .transaction = session->transaction,
        .entries = memory_array(count, sizeof(struct entry)),
        .count = count,
        .batches =
            memory_array(MIN_OF(count, SLOT_COUNT) + 1 + (session->watches ? 2 * session->watches->count : 0),
                         sizeof(struct batch)),
        .checks_watches = access_is_granted(session, RIGHT_EXISTS),
        .advance.run = advance,
    };
    session->transaction = NULL;
    request_set_job(request, execution, release_execution);

    const char *error = read_entries(execution);
    if (error) {
        request_fail(request, "%s", error);
    } else if (session->watches && session->watches->broken) {
        request_answer_bytes(request, resp_null_array(session->protocol));
    } else {
        plan_stage(execution, 0);
        proceed_later(execution);
    }
}

void execution_start(struct request *request, const struct args *args)
{
    if (request->session->watches)
        access_inquire(request, args, RIGHT_EXISTS, begin);
    else
        begin(request, args);
}
