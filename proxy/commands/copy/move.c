#include "commands/copy/move.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "cluster/redirect.h"
#include "commands/copy/multi.h"
#include "resp/write.h"

#define CHANGED BYTES("another client changed the source meanwhile")
#define CUT_OFF BYTES("the source has moved, or its node was lost")

static void release_move(struct request *request)
{
    struct move *move = request->job;
    if (move->link)
        link_dismiss(move->link);
    transfer_free(move->transfer);
    slice_release(&move->reply);
    slice_release(&move->leftover);
    free(move);
}

/* The watch */

static void on_lost(void *context, struct link *link)
{
    (void)link;
    ((struct move *)context)->link = NULL;
}

static void on_watched(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct move *move = request->job;
    if (!bytes_equal(answer->reply.bytes, RESP_OK)) {
        if (answer->link)
            lane_return(answer->link);
        request_answer_bytes(request, multi_explain(request->session, answer->reply.bytes));
        return;
    }
    move->link = answer->link;
    move->link->listener = (struct link_listener){.lost = on_lost, .context = move};
    move->is_asking = call->is_asking;
    struct args args = request_args(request);
    move->write(request, &args);
}

void move_start(struct request *request, const struct bytes *watched, size_t count, handler *write)
{
    struct move *move = memory_new(sizeof *move);
    *move = (struct move){.write = write, .slot = slot_of_key(watched[0])};
    request_set_job(request, move, release_move);
    struct buffer *payload = worker_scratch(request->session->worker);
    resp_array(payload, 1 + count);
    resp_bulk_text(payload, "WATCH");
    for (size_t i = 0; i < count; i++)
        resp_bulk(payload, watched[i]);
    struct call *call = request_call(request, ROUTE_SLOT, slice_lend(buffer_bytes(payload)), on_watched);
    call->lane = session_shared_lane(request->session);
    call->slot = move->slot;
    call->use = LINK_PRIVATE;
    call->keeps_link = true;
    request_send(request, call);
}

/* Its end, by a transaction that may be empty */

static void send_exec(struct request *request, struct bytes commands, size_t count, call_done *done)
{
    struct move *move = request->job;
    struct call *call = multi_call(request->session, move->slot, commands, count, done, request);
    call->route = ROUTE_LINK;
    call->lane = move->link->lane;
    call->link = move->link;
    call->use = LINK_PRIVATE;
    call->keeps_link = true;
    call->is_asking = move->is_asking;
    call->writes = count > 0;
    request_send(request, call);
}

/* An EXEC ends the watch even if it fails, provided that the node took MULTI. */
static void return_link(struct move *move, const struct answer *answer)
{
    if (!move->link || !answer->link || resp_is_error(answer->reply.bytes))
        return;
    lane_return(move->link);
    move->link = NULL;
}

static void on_given_up(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct move *move = request->job;
    return_link(move, answer);
    request_answer(request, move->reply);
}

void move_give_up(struct request *request, struct slice reply)
{
    struct move *move = request->job;
    move->reply = slice_keep(reply);
    if (move->link)
        send_exec(request, BYTES(""), 0, on_given_up);
    else
        request_answer(request, move->reply);
}

void move_note_leftover(struct request *request, struct bytes cause)
{
    struct move *move = request->job;
    if (move->leftover.block)
        return;
    struct buffer error = {0};
    resp_error(&error, "ERR the destination was written, but the source may remain: %.*s", (int)cause.length,
               cause.data);
    move->leftover = slice_keep(slice_lend(buffer_bytes(&error)));
    buffer_free(&error);
}

void move_answer(struct request *request)
{
    const struct move *move = request->job;
    request_answer(request, move->leftover.block ? move->leftover : move->reply);
}

static void on_removed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct move *move = request->job;
    return_link(move, answer);
    struct bytes results;
    bool ran = multi_read(call, answer, &results);
    if (ran && resp_read(results).number > 0) {
        move->removed(request, REMOVAL_DONE);
        return;
    }
    struct redirect redirect;
    redirect_parse(results, &redirect);
    if (results.length == 0 || !resp_is_error(results))
        move_note_leftover(request, CHANGED);
    else
        move_note_leftover(request, redirect.kind != REDIRECT_NONE ? CUT_OFF : resp_read(results).text);
    bool ran_singly = answer->outcome == OUTCOME_REPLY && resp_is_error(answer->reply.bytes);
    move->removed(request,
                  answer->outcome == OUTCOME_UNKNOWN || ran_singly ? REMOVAL_UNKNOWN : REMOVAL_NOT_DONE);
}

void move_end(struct request *request, struct slice reply, const struct bytes *removal, size_t count,
              move_removed *removed)
{
    struct move *move = request->job;
    move->reply = slice_keep(reply);
    move->removed = removed;
    if (!move->link) {
        move_note_leftover(request, CUT_OFF);
        removed(request, REMOVAL_NOT_DONE);
        return;
    }
    struct buffer command = {0};
    resp_command(&command, removal, count);
    send_exec(request, buffer_bytes(&command), 1, on_removed);
    buffer_free(&command);
}
