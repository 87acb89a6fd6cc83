#include "commands/copy/rename.h"

#include "commands/copy/move.h"
#include "resp/write.h"

enum word {
    SOURCE = 1,
    DESTINATION
};

static void on_renamed(struct request *request, struct slice reply)
{
    if (bytes_equal(reply.bytes, RESP_OK) || resp_read(reply.bytes).number == 1)
        move_end(request, reply, (struct bytes[]){BYTES("UNLINK"), request_args(request).words[SOURCE]}, 2);
    else
        move_give_up(request, reply);
}

static void write_destination(struct request *request, const struct args *args)
{
    struct move *move = request->job;
    move->transfer = transfer_start(request, args, DESTINATION, TRANSFER_CLONES, on_renamed);
    if (!move->transfer)
        move_give_up(request, slice_lend(ERROR_COPY_SIZE));
}

void rename_start(struct request *request, const struct args *args)
{
    move_start(request, &args->words[SOURCE], 1, write_destination);
}
