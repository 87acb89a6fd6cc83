#include "command/transaction.h"

#include "base/memory.h"
#include "command/execution.h"
#include "command/scripts.h"
#include "command/watch.h"
#include "resp/write.h"

void transaction_multi(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    if (session->transaction) {
        request_fail(request, "ERR MULTI calls can not be nested");
        return;
    }
    session->transaction = memory_new(sizeof *session->transaction);
    request_answer_bytes(request, RESP_OK);
}

static void empty_queue(struct transaction *transaction)
{
    pool_account(-(ptrdiff_t)transaction->queue.length);
    buffer_free(&transaction->queue);
}

void transaction_free(struct transaction *transaction)
{
    empty_queue(transaction);
    free(transaction);
}

void transaction_end(struct session *session)
{
    if (session->transaction)
        transaction_free(session->transaction);
    session->transaction = NULL;
}

void transaction_spoil(struct session *session)
{
    session->transaction->spoiled = true;
    empty_queue(session->transaction);
}

/* Inside EXEC a missing script cannot be sent after the fact, so a known one always travels whole. */
static void append_command(struct service *service, const struct command *command, const struct args *args,
                           struct buffer *queue)
{
    if (command->traits & TRAIT_SCRIPT)
        scripts_remember(service, args->words[1]);
    if (command->merge == merge_script_load)
        scripts_remember(service, args->words[2]);
    if (command->traits & TRAIT_PUBLISHES)
        events_note_published(service, args->words[1], args->words[2]);
    size_t before = queue->length;
    if (!(command->traits & TRAIT_SCRIPT_HASH) || !scripts_expand(service, args, queue))
        buffer_append(queue, args->wire.bytes);
    pool_account((ptrdiff_t)(queue->length - before));
}

void transaction_queue(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct transaction *transaction = session->transaction;
    if (!transaction->spoiled)
        append_command(session->service, request->command, args, &transaction->queue);
    transaction->count++;
    if (transaction->queue.length > session->service->config->limits.transaction_size) {
        transaction_spoil(session);
        request_fail(request, "ERR the transaction is larger than transaction_size in [limits]");
        return;
    }
    request_answer_bytes(request, BYTES("+QUEUED\r\n"));
}

static void discard(struct session *session)
{
    transaction_end(session);
    watches_end(session);
}

void transaction_discard(struct request *request, const struct args *args)
{
    (void)args;
    if (!request->session->transaction) {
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
    if (!session->transaction) {
        request_fail(request, "ERR EXEC without MULTI");
    } else if (session->transaction->spoiled) {
        discard(session);
        request_fail(request, "EXECABORT Transaction discarded because of previous errors.");
    } else {
        execution_start(request, args);
    }
}
