#include "commands/transaction/transaction.h"

#include "base/memory.h"
#include "commands/transaction/exec.h"
#include "commands/transaction/watch.h"
#include "resp/write.h"
#include "session/access.h"

void transaction_multi(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    if (transaction_of(session)) {
        request_fail(request, "ERR MULTI calls can not be nested");
        return;
    }
    session_attach(session, &transaction_feature, memory_new(sizeof(struct transaction)));
    request_answer_bytes(request, RESP_OK);
}

static void empty_queue(struct session *session, struct transaction *transaction)
{
    session_charge(session, &transaction->charge, 0);
    buffer_free(&transaction->queue);
}

void transaction_free(struct session *session, struct transaction *transaction)
{
    empty_queue(session, transaction);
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

void transaction_spoil(struct session *session)
{
    transaction_of(session)->spoiled = true;
    empty_queue(session, transaction_of(session));
}

static void append_command(struct session *session, const struct command *command, const struct args *args)
{
    struct transaction *transaction = transaction_of(session);
    if (command->traits & TRAIT_SCRIPT_HASH)
        *(command->reads_only ? &transaction->names_read_only_scripts : &transaction->names_scripts) = true;
    buffer_append(&transaction->queue, args->wire.bytes);
    session_charge(session, &transaction->charge, transaction->queue.length);
}

/* No node sees a command that the proxy answers, so none would abort the transaction for it. */
static void queue_unless_denied(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct transaction *transaction = transaction_of(session);
    struct bytes denial = access_denial(session, request->command->right);
    if (denial.length > 0) {
        transaction_spoil(session);
        request_answer_bytes(request, denial);
        return;
    }
    if (!transaction->spoiled)
        append_command(session, request->command, args);
    transaction->count++;
    if (transaction->queue.length > session->worker->config->limits.transaction_size) {
        transaction_spoil(session);
        request_fail(request, "ERR the transaction is larger than transaction_size in [limits]");
        return;
    }
    request_answer_bytes(request, BYTES("+QUEUED\r\n"));
}

void transaction_queue(struct request *request, const struct args *args)
{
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
    if (!transaction_of(session)) {
        request_fail(request, "ERR EXEC without MULTI");
    } else if (transaction_of(session)->spoiled) {
        discard(session);
        request_fail(request, "EXECABORT Transaction discarded because of previous errors.");
    } else {
        exec_start(request, args);
    }
}
