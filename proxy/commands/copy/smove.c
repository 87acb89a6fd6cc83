#include "commands/copy/smove.h"

#include "base/random.h"
#include "commands/copy/move.h"
#include "commands/copy/multi.h"
#include "commands/copy/temporary.h"
#include "resp/write.h"

#define NOT_MOVED BYTES(":0\r\n")
#define MOVED BYTES(":1\r\n")
#define TAKEN BYTES("another client took the member from the destination meanwhile")

enum word {
    SOURCE = 1,
    DESTINATION,
    MEMBER
};

/* Every proxy must arrive at the same name. */
static struct bytes name_marker(struct buffer *out, const struct args *args, enum word set)
{
    temporary_name(out, args->words[set], bytes_hash(args->words[MEMBER], 0), 0);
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

static struct call *add_call(struct request *request, enum word set, call_done *done)
{
    struct args args = request_args(request);
    struct buffer name = {0};
    struct buffer commands = {0};
    struct bytes marker = name_marker(&name, &args, set);
    write_command(&commands, "SADD", args.words[set], &args);
    write_command(&commands, "SADD", marker, &args);
    write_command(&commands, "SREM", marker, &args);
    buffer_free(&name);
    struct call *call = call_on(request, args.words[set], &commands, 3, done);
    call->writes = true;
    return call;
}

static void look_in_destination(struct request *request, call_done *done)
{
    struct args args = request_args(request);
    struct buffer command = {0};
    write_command(&command, "SISMEMBER", args.words[DESTINATION], &args);
    request_send(request, call_on(request, args.words[DESTINATION], &command, 1, done));
}

/* After the removal */

static void on_put_back(struct call *call, const struct answer *answer)
{
    struct bytes results;
    if (multi_read(call, answer, &results) && !resp_is_error(results))
        move_answer(call->context);
    else
        request_fail(
            call->context,
            "ERR the member was not found in the destination, and may not be back in the source: %.*s",
            RESP_QUOTE(resp_read(results).text));
}

static void on_confirmed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct bytes results;
    bool ran = multi_read(call, answer, &results);
    if (ran && resp_read(results).number > 0) {
        move_answer(request);
        return;
    }
    move_note_leftover(request, ran ? TAKEN : resp_read(results).text);
    struct call *put_back = add_call(request, SOURCE, on_put_back);
    put_back->patience = PATIENCE_INSISTENT;
    request_send(request, put_back);
}

static void on_removed(struct request *request, enum removal removal)
{
    if (removal == REMOVAL_NOT_DONE)
        move_answer(request);
    else
        look_in_destination(request, on_confirmed);
}

/* Before it */

static void remove_member(struct request *request)
{
    struct args args = request_args(request);
    move_end(request, slice_lend(MOVED),
             (struct bytes[]){BYTES("SREM"), args.words[SOURCE], args.words[MEMBER]}, 3, on_removed);
}

static void on_touched(struct call *call, const struct answer *answer)
{
    struct bytes results;
    if (read_results(call, answer, &results))
        remove_member(call->context);
}

/* A random member comes and goes, which fails the watch of a RENAME. */
static void touch_destination(struct request *request)
{
    struct args args = request_args(request);
    struct bytes set = args.words[DESTINATION];
    struct buffer member = {0};
    struct buffer commands = {0};
    temporary_name(&member, BYTES(""), random_secret(), random_secret());
    write_command(&commands, "SADD", set, &args);
    resp_command(&commands, (struct bytes[]){BYTES("SADD"), set, buffer_bytes(&member)}, 3);
    resp_command(&commands, (struct bytes[]){BYTES("SREM"), set, buffer_bytes(&member)}, 3);
    buffer_free(&member);
    struct call *call = call_on(request, set, &commands, 3, on_touched);
    call->writes = true;
    request_send(request, call);
}

static void on_added(struct call *call, const struct answer *answer)
{
    struct bytes results;
    if (!read_results(call, answer, &results))
        return;
    if (resp_read(results).number > 0)
        remove_member(call->context);
    else
        touch_destination(call->context);
}

static void on_type_checked(struct call *call, const struct answer *answer)
{
    struct bytes results;
    if (read_results(call, answer, &results))
        move_give_up(call->context, slice_lend(NOT_MOVED));
}

static void on_source_read(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct bytes results;
    if (!read_results(call, answer, &results))
        return;
    bool is_member = resp_next(&results).number > 0;
    bool source_exists = resp_next(&results).number > 0;
    if (is_member)
        request_send(request, add_call(request, DESTINATION, on_added));
    else if (source_exists) /* a server objects to the destination's type before it looks for the member */
        look_in_destination(request, on_type_checked);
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

/* In a slot that is half moved, one marker could be watched on a node that the set has not reached. With
 * two missing keys, both nodes put the watch off until the slot is whole. */
void smove_start(struct request *request, const struct args *args)
{
    struct buffer names[2] = {0};
    temporary_name_set_marker(&names[1], args->words[SOURCE]);
    struct bytes watched[] = {name_marker(&names[0], args, SOURCE), buffer_bytes(&names[1])};
    move_start(request, watched, COUNT_OF(watched), read_source);
    buffer_free(&names[0]);
    buffer_free(&names[1]);
}
