#include "commands/copy/smove.h"

#include "commands/copy/move.h"
#include "commands/copy/multi.h"
#include "commands/copy/temporary.h"
#include "resp/write.h"

#define NOT_MOVED BYTES(":0\r\n")
#define MOVED BYTES(":1\r\n")

enum word {
    SOURCE = 1,
    DESTINATION,
    MEMBER
};

/* Every proxy must arrive at the same name. */
static struct bytes name_marker(struct buffer *out, const struct args *args, enum word set, uint64_t number)
{
    temporary_name(out, args->words[set], bytes_hash(args->words[MEMBER], 0), number);
    return buffer_bytes(out);
}

static void write_command(struct buffer *out, const char *name, struct bytes set, const struct args *args)
{
    resp_command(out, (struct bytes[]){bytes_of(name), set, args->words[MEMBER]}, 3);
}

/* Frees the commands. */
static struct call *call_on(struct request *request, struct bytes set, struct buffer *commands, size_t count,
                            call_done *done)
{
    struct call *call =
        multi_call(request->session, slot_of_key(set), buffer_bytes(commands), count, done, request);
    buffer_free(commands);
    return call;
}

/* Ends the request, and returns false, unless the first command has succeeded. */
static bool read_results(struct call *call, const struct answer *answer, struct bytes *results)
{
    struct request *request = call->context;
    if (!multi_read(call, answer, results)) {
        move_give_up(request, slice_lend(multi_explain(request->session, *results)));
        return false;
    }
    multi_note_result(request, *results);
    if (!resp_is_error(*results))
        return true;
    move_give_up(request, slice_lend(resp_read(*results).whole));
    return false;
}

static void on_added(struct call *call, const struct answer *answer)
{
    struct bytes results;
    if (!read_results(call, answer, &results))
        return;
    struct args args = request_args(call->context);
    move_end(call->context, slice_lend(MOVED),
             (struct bytes[]){BYTES("SREM"), args.words[SOURCE], args.words[MEMBER]}, 3);
}

static void add_member(struct request *request, const struct args *args)
{
    struct buffer name = {0};
    struct buffer commands = {0};
    struct bytes marker = name_marker(&name, args, DESTINATION, 0);
    write_command(&commands, "SADD", args->words[DESTINATION], args);
    write_command(&commands, "SADD", marker, args);
    write_command(&commands, "SREM", marker, args);
    buffer_free(&name);
    struct call *call = call_on(request, args->words[DESTINATION], &commands, 3, on_added);
    call->writes = true;
    request_send(request, call);
}

static void on_type_checked(struct call *call, const struct answer *answer)
{
    struct bytes results;
    if (read_results(call, answer, &results))
        move_give_up(call->context, slice_lend(NOT_MOVED));
}

/* A server objects to the destination's type before it looks for the member. */
static void check_type(struct request *request, const struct args *args)
{
    struct buffer command = {0};
    write_command(&command, "SISMEMBER", args->words[DESTINATION], args);
    request_send(request, call_on(request, args->words[DESTINATION], &command, 1, on_type_checked));
}

static void on_source_read(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct bytes results;
    if (!read_results(call, answer, &results))
        return;
    bool is_member = resp_next(&results).number > 0;
    bool source_exists = resp_next(&results).number > 0;
    struct args args = request_args(request);
    if (is_member)
        add_member(request, &args);
    else if (source_exists)
        check_type(request, &args);
    else
        move_give_up(request, slice_lend(NOT_MOVED));
}

static void read_source(struct request *request, const struct args *args)
{
    struct buffer commands = {0};
    write_command(&commands, "SISMEMBER", args->words[SOURCE], args);
    resp_command(&commands, (struct bytes[]){BYTES("SCARD"), args->words[SOURCE]}, 2);
    request_send(request, call_on(request, args->words[SOURCE], &commands, 2, on_source_read));
}

/* In a slot that is half moved, a marker alone could be watched on a node that the set has not reached. With
 * a second missing key, both nodes put the watch off until the slot is whole. */
void smove_start(struct request *request, const struct args *args)
{
    struct buffer names[2] = {0};
    struct bytes watched[] = {name_marker(&names[0], args, SOURCE, 0),
                              name_marker(&names[1], args, SOURCE, 1)};
    move_start(request, watched, COUNT_OF(watched), read_source);
    buffer_free(&names[0]);
    buffer_free(&names[1]);
}
