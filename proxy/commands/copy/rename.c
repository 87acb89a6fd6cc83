#include "commands/copy/rename.h"

#include "commands/copy/move.h"
#include "resp/write.h"

/* XACK, XREADGROUP, XCLAIM and XGROUP change a stream without failing a watch on it. */
#define UNLINK_IF_EQUAL \
    BYTES("return redis.call('DUMP', KEYS[1]) == ARGV[1] and redis.call('UNLINK', KEYS[1]) or 0")
#define NO_SUCH_KEY BYTES(":-2\r\n")

enum word {
    SOURCE = 1,
    DESTINATION
};

static void on_expiry_read(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    const struct move *move = request->job;
    request_answer(request, bytes_equal(answer->reply.bytes, NO_SUCH_KEY) ? move->reply : move->leftover);
}

/* A source that has expired needs no removal. Only its node can tell, since the TTL may have changed. */
static void on_removed(struct request *request, enum removal removal)
{
    const struct move *move = request->job;
    if (removal != REMOVAL_NOT_DONE || !transfer_has_expired(move->transfer)) {
        move_answer(request);
        return;
    }
    struct bytes source = request_args(request).words[SOURCE];
    struct buffer *command = worker_scratch(request->session->worker);
    resp_command(command, (struct bytes[]){BYTES("PEXPIRETIME"), source}, 2);
    struct call *call = request_call(request, ROUTE_SLOT, slice_lend(buffer_bytes(command)), on_expiry_read);
    call->slot = move->slot;
    request_send(request, call);
}

static void remove_source(struct request *request, struct slice reply)
{
    const struct move *move = request->job;
    struct bytes source = request_args(request).words[SOURCE];
    struct bytes stream = transfer_stream(move->transfer);
    if (stream.length > 0)
        move_end(request, reply, (struct bytes[]){BYTES("EVAL"), UNLINK_IF_EQUAL, BYTES("1"), source, stream},
                 5, on_removed);
    else
        move_end(request, reply, (struct bytes[]){BYTES("UNLINK"), source}, 2, on_removed);
}

static void on_renamed(struct request *request, struct slice reply)
{
    if (bytes_equal(reply.bytes, RESP_OK) || resp_read(reply.bytes).number == 1)
        remove_source(request, reply);
    else
        move_give_up(request, reply);
}

static void write_destination(struct request *request, const struct args *args)
{
    struct move *move = request->job;
    move->transfer = transfer_start(request, args, DESTINATION, TRANSFER_MOVES, on_renamed);
    if (!move->transfer)
        move_give_up(request, slice_lend(ERROR_COPY_SIZE));
}

void rename_start(struct request *request, const struct args *args)
{
    move_start(request, &args->words[SOURCE], 1, write_destination);
}
