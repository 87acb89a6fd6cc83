#include "commands/scripting/libraries.h"

#include "cluster/link.h"
#include "commands/scripting/scripts.h"
#include "resp/write.h"
#include "session/fanout.h"
#include "session/gather.h"

#include <strings.h>

#define ERROR_NOT_FOUND BYTES("-ERR Function not found\r\n")

enum step {
    READ_HISTORY, /* the target's statistics, which must be older than the lists */
    READ_LISTS,   /* every primary's libraries */
    LOAD,
    UNDO, /* a removal reached the target between the first step and the third */
};

/* What a node's statistics say of the commands that can take a library away. */
struct removals {
    int64_t tried, done;
};

/* A worker's state, since it makes one copy at a time. */
struct library_copy {
    struct worker_state *worker;
    struct node *target; /* NULL unless one is under way */
    struct buffer function;
    enum step step;
    struct removals removals;
    size_t pending, peers, holders; /* holders are the peers that have the function */
    bool disputed, already_there;
    struct buffer name, code;
};

/* The state that workers share. */
struct library_history {
    atomic_int_fast64_t last_copy_us;
    atomic_uint_fast64_t changes;
};

static void on_answered(struct call *call, const struct answer *answer);

static struct library_copy *copy_of(const struct worker_state *worker)
{
    return feature_in_worker(&libraries_feature, worker);
}

static struct library_history *history_of(const struct worker_state *worker)
{
    return feature_in_process(&libraries_feature, worker);
}

static void note_change(const struct worker_state *worker)
{
    atomic_fetch_add(&history_of(worker)->changes, 1);
}

uint64_t libraries_count_changes(const struct worker_state *worker)
{
    return atomic_load(&history_of(worker)->changes);
}

static void clear_copy(struct worker_state *worker)
{
    struct library_copy *copy = copy_of(worker);
    if (copy->target)
        copy->target->references--;
    buffer_free(&copy->function);
    buffer_free(&copy->name);
    buffer_free(&copy->code);
    *copy = (struct library_copy){0};
}

struct feature libraries_feature = {
    .shared_size = sizeof(struct library_history),
    .worker_size = sizeof(struct library_copy),
    .worker_stops = clear_copy,
};

/* Reading replies */

/* cmdstat_function|flush:calls=1,usec=9,usec_per_call=9.00,rejected_calls=0,failed_calls=0 */
static int64_t read_count(struct bytes statistics, const char *name)
{
    int64_t count = 0;
    while (statistics.length > 0) {
        struct bytes value = bytes_split(&statistics, ',');
        if (bytes_is(bytes_split(&value, '='), name))
            bytes_to_int64(value, &count);
    }
    return count;
}

static struct removals count_removals(struct bytes info)
{
    static const char *const fields[] = {"cmdstat_function|delete", "cmdstat_function|flush",
                                         "cmdstat_function|restore"};
    struct removals removals = {0};
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        struct bytes statistics = resp_info_field(info, fields[i]);
        removals.tried += read_count(statistics, "calls");
        removals.done += read_count(statistics, "calls") - read_count(statistics, "failed_calls");
    }
    return removals;
}

/* The entry of a FUNCTION LIST that has the function, or a value of type 0. */
static struct resp_value find_library(struct resp_value list, struct bytes function)
{
    for (struct bytes libraries = list.type == '*' ? list.text : BYTES(""); libraries.length > 0;) {
        struct resp_value library = resp_next(&libraries);
        struct resp_value functions = resp_field(library, "functions");
        for (struct bytes rest = functions.type == '*' ? functions.text : BYTES(""); rest.length > 0;) {
            struct bytes name = resp_field(resp_next(&rest), "name").text;
            if (name.length == function.length && strncasecmp(name.data, function.data, name.length) == 0)
                return library;
        }
    }
    return (struct resp_value){0};
}

struct bytes libraries_find_code(struct bytes listing, struct bytes function)
{
    struct resp_value library = find_library(resp_read(listing), function);
    return library.type != 0 ? resp_field(library, "library_code").text : (struct bytes){0};
}

/* Held calls. Each has the index of the node that turned it back. */

static struct bytes function_of(struct worker_state *worker, const struct call *call)
{
    return worker_reread(worker, call->payload).words[1];
}

static void send_step(struct library_copy *copy, struct node *node, const struct buffer *payload,
                      uint32_t replies)
{
    struct call *call =
        call_new(copy->worker->own_lane, ROUTE_NODE, slice_lend(buffer_bytes(payload)), on_answered, copy);
    call->node = node;
    call->replies = replies;
    call->framing = copy->step == LOAD ? FRAMING_FENCED : FRAMING_COUNTED;
    copy->pending++;
    flow_send(&copy->worker->own_flow, call);
}

static void begin_copy(struct worker_state *worker, const struct call *call)
{
    struct library_copy *copy = copy_of(worker);
    copy->worker = worker;
    copy->target = worker->router.nodes[call->index];
    copy->target->references++;
    buffer_append(&copy->function, function_of(worker, call));
    struct buffer *payload = worker_scratch(worker);
    resp_command_text(payload, "INFO commandstats");
    send_step(copy, copy->target, payload, 1);
}

/* Lets go of the calls that waited for this copy, and begins the next if others wait. */
static void end_copy(struct library_copy *copy, bool worked)
{
    struct worker_state *worker = copy->worker;
    const struct call *next = NULL;
    list_each(item, &worker->router.troubled_flows) {
        list_each(inner, &CONTAINER_OF(item, struct flow, in_troubled)->order.calls) {
            struct call *call = CONTAINER_OF(inner, struct call, in_order);
            if (call->state != CALL_HELD)
                continue;
            bool served = call->index == copy->target->index &&
                          bytes_equal(function_of(worker, call), buffer_bytes(&copy->function));
            if (served || !worker->router.nodes[call->index]) {
                flow_release(call, served && worked);
                call->amend = NULL;
            } else if (!next) {
                next = call;
            }
        }
    }
    clear_copy(worker);
    if (next)
        begin_copy(worker, next);
}

/* Steps */

static void take_history(struct library_copy *copy, struct bytes reply)
{
    copy->removals = count_removals(resp_read(reply).text);
    if (resp_is_error(reply) || copy->removals.done > 0) {
        end_copy(copy, false);
        return;
    }
    const struct router *router = &copy->worker->router;
    struct buffer *payload = worker_scratch(copy->worker);
    resp_command_text(payload, "FUNCTION LIST WITHCODE");
    copy->step = READ_LISTS;
    for (size_t i = 0; i < router->node_capacity; i++)
        if (router->nodes[i] == copy->target || node_holds_data(router->nodes[i]))
            send_step(copy, router->nodes[i], payload, 1);
}

static void load(struct library_copy *copy)
{
    struct buffer *payload = worker_scratch(copy->worker);
    resp_command_text(payload, "MULTI");
    resp_command_text(payload, "INFO commandstats");
    resp_command(payload, (struct bytes[]){BYTES("FUNCTION"), BYTES("LOAD"), buffer_bytes(&copy->code)}, 3);
    resp_command_text(payload, "EXEC");
    copy->step = LOAD;
    atomic_store(&history_of(copy->worker)->last_copy_us, copy->worker->loop->now_us);
    send_step(copy, copy->target, payload, 4);
}

/* A target that has the function either got it from another worker just now, or did run it: a function may
 * return any error. Only in the first case may the call go again. */
static bool was_copied_lately(const struct worker_state *worker)
{
    int64_t copied_us = atomic_load(&history_of(worker)->last_copy_us);
    return copied_us > 0 && worker->loop->now_us - copied_us < US_PER_S;
}

static void take_list(struct library_copy *copy, const struct answer *answer)
{
    struct resp_value list = resp_read(answer->reply.bytes);
    struct resp_value library = find_library(list, buffer_bytes(&copy->function));
    struct bytes code = resp_field(library, "library_code").text;
    if (answer->link && answer->link->node == copy->target) {
        copy->already_there = library.type != 0;
    } else if (list.type == '*' && list.number > 0) {
        copy->peers++;
        if (library.type != 0 && copy->holders++ == 0) {
            buffer_append(&copy->name, resp_field(library, "library_name").text);
            buffer_append(&copy->code, code);
        }
        copy->disputed |= library.type != 0 && !bytes_equal(code, buffer_bytes(&copy->code));
    }
    if (copy->pending > 0)
        return;
    if (copy->already_there)
        end_copy(copy, was_copied_lately(copy->worker));
    else if (copy->holders == 0 || 2 * copy->holders < copy->peers || copy->disputed)
        end_copy(copy, false);
    else
        load(copy);
}

/* A LOAD that fails has usually lost to another, so the calls go again in any case. */
static void take_load(struct library_copy *copy, struct bytes replies)
{
    struct resp_value results = {0};
    while (replies.length > 0)
        results = resp_next(&replies);
    bool loaded = results.type == '*' && resp_element(results, 1).type == '$';
    if (loaded && count_removals(resp_element(results, 0).text).tried != copy->removals.tried) {
        struct buffer *payload = worker_scratch(copy->worker);
        resp_command(payload, (struct bytes[]){BYTES("FUNCTION"), BYTES("DELETE"), buffer_bytes(&copy->name)},
                     3);
        copy->step = UNDO;
        send_step(copy, copy->target, payload, 1);
        return;
    }
    note_change(copy->worker);
    if (loaded)
        log_info("node %s lacked the function library %.*s, and was given the other primaries' copy",
                 copy->target->name, RESP_QUOTE(buffer_bytes(&copy->name)));
    end_copy(copy, true);
}

static void on_answered(struct call *call, const struct answer *answer)
{
    struct library_copy *copy = call->context;
    copy->pending--;
    switch (copy->step) {
    case READ_HISTORY:
        take_history(copy, answer->reply.bytes);
        break;
    case READ_LISTS:
        take_list(copy, answer);
        break;
    case LOAD:
        take_load(copy, answer->reply.bytes);
        break;
    case UNDO:
        end_copy(copy, false);
        break;
    }
}

static enum remedy hold_if_missing(struct call *call, struct bytes error)
{
    if (!bytes_equal(error, ERROR_NOT_FOUND))
        return REMEDY_NONE;
    struct worker_state *worker = ((struct request *)call->context)->session->worker;
    call->index = call->link->node->index;
    if (!copy_of(worker)->target)
        begin_copy(worker, call);
    return REMEDY_PENDING;
}

void libraries_prepare(struct session *session, const struct command *command, const struct args *args,
                       struct call *call)
{
    scripts_prepare(session, command, args, call);
    if (call)
        call->amend = hold_if_missing;
}

/* Commands that change libraries */

void merge_function_change(struct request *request, struct gather *gather, struct buffer *out)
{
    note_change(request->session->worker);
    merge_first(request, gather, out);
}

static size_t count_lacking(const struct gather *gather)
{
    size_t lacking = 0;
    for (size_t i = 0; i < gather->count; i++)
        lacking += bytes_start_with(gather->parts[i].reply.bytes, "-ERR Library not found");
    return lacking;
}

static void merge_second_delete(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather->failures == count_lacking(gather))
        buffer_append(out, RESP_OK);
    else
        gather_report_failure(request, gather, out);
}

/* A node that lacked the library may have been given a copy since, so the command goes round again. */
void merge_function_delete(struct request *request, struct gather *gather, struct buffer *out)
{
    size_t lacking = count_lacking(gather);
    note_change(request->session->worker);
    if (lacking > 0 && lacking == gather->failures && lacking < gather->count)
        fanout_again(request, merge_second_delete);
    else
        merge_first(request, gather, out);
}
