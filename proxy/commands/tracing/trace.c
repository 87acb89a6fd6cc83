#include "commands/tracing/trace.h"

#include "base/memory.h"
#include "catalog/timeout.h"
#include "commands/tracing/trace_line.h"
#include "commands/tracing/viewers.h"
#include "commands/transaction/transaction.h"
#include "net/socket.h"
#include "resp/value.h"

/* A command that waits for its reply, or for those of earlier ones. */
struct traced {
    struct list in_trace;
    const struct request *request; /* only compared; NULL once `lines` are written */
    struct slice wire;
    struct slice queued; /* what an EXEC is to run */
    int64_t database;
    struct buffer lines;
    struct charge charge;
};

struct trace {
    struct session *session;
    struct list waiting; /* oldest first */
    char origin[ADDRESS_TEXT_SIZE];
};

static struct trace *trace_of(struct session *session)
{
    struct trace *trace = feature_in_session(&trace_feature, session);
    if (trace)
        return trace;
    trace = memory_new(sizeof *trace);
    trace->session = session;
    list_init(&trace->waiting);
    struct address address;
    socket_address(stream_fd(&session->stream), true, &address);
    if (address_is_unix(&address))
        stpcpy(stpcpy(trace->origin, "unix:"), address.host);
    else
        address_format(&address, trace->origin);
    session_attach(session, &trace_feature, trace);
    return trace;
}

/* What is shown */

static bool is_named(const struct command *command, const char *name)
{
    return strcmp(command->name, name) == 0;
}

static bool is_hidden(const struct command *command)
{
    return command->administers || (command->skips_monitor && !(command->traits & TRAITS_CODE)) ||
           (command->right && command->right->each_time &&
            bytes_start_with(bytes_of(command->name), "proxy|"));
}

static bool starts_with_any(struct bytes reply, const char *const *prefixes)
{
    while (*prefixes && !bytes_start_with(reply, *prefixes))
        prefixes++;
    return *prefixes != NULL;
}

/* A script can make up any error, and one node's state says nothing of the other parts of a command. */
static bool was_refused(const struct command *command, struct bytes reply)
{
    static const char *const whole[] = {"-NOPERM ", "-NOAUTH ", "-CROSSSLOT ", NULL};
    static const char *const by_state[] = {"-OOM ",     "-BUSY ",       "-LOADING ", "-READONLY ",
                                           "-MISCONF ", "-NOREPLICAS ", NULL};
    if (!resp_is_error(reply) || (command->traits & (TRAITS_CODE | TRAIT_SIGNED_OUT)) ||
        is_named(command, "exec"))
        return false;
    return starts_with_any(reply, whole) || (command->way == WAY_SLOT && starts_with_any(reply, by_state));
}

/* After any other error, the commands may have run. */
static bool was_aborted(struct bytes exec_reply)
{
    static const char *const errors[] = {"-EXECABORT ", "-CROSSSLOT ", NULL};
    return resp_read(exec_reply).type == '_' || starts_with_any(exec_reply, errors);
}

/* Takes the first command off `wire`. An empty `reply` is one that is not known. */
static void write_command(const struct trace *trace, struct traced *traced, struct bytes *wire,
                          struct bytes reply)
{
    const struct worker_state *worker = trace->session->worker;
    struct words words = {0};
    words_parse(&words, *wire);
    *wire = bytes_skip(*wire, words.wire.length);
    struct args args = {words.items, words.count, slice_lend(words.wire)};
    const struct command *command = catalog_find(worker->catalog, args.words, args.count);
    if (!command) /* its module has since been unloaded */
        return;
    if (is_named(command, "select") && bytes_start_with(reply, "+"))
        bytes_to_int64(args.words[1], &traced->database);
    else if (is_named(command, "reset"))
        traced->database = 0;
    if (!is_hidden(command) && !was_refused(command, reply))
        trace_line_write(&traced->lines, traced->database, trace->origin, command, &args,
                         worker->config->limits.subscriber_output);
    words_free(&words);
}

static void write_lines(const struct trace *trace, struct traced *traced, struct bytes reply)
{
    if (traced->queued.block && !was_aborted(reply)) {
        struct bytes results = bytes_start_with(reply, "*") ? resp_read(reply).text : BYTES("");
        for (struct bytes rest = traced->queued.bytes; rest.length > 0;)
            write_command(trace, traced, &rest, resp_next(&results).whole);
    }
    write_command(trace, traced, &traced->wire.bytes, reply);
    traced->request = NULL;
    slice_release(&traced->wire);
    slice_release(&traced->queued);
    session_charge(trace->session, &traced->charge, traced->lines.length);
}

/* When it is shown */

static void show_written(struct trace *trace)
{
    list_each(item, &trace->waiting) {
        struct traced *traced = CONTAINER_OF(item, struct traced, in_trace);
        if (traced->request)
            return;
        if (traced->lines.length > 0)
            viewers_show(trace->session->worker, buffer_bytes(&traced->lines));
        list_remove(item);
        session_charge(trace->session, &traced->charge, 0);
        buffer_free(&traced->lines);
        free(traced);
    }
}

void trace_request(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    const struct command *command = request->command;
    if (is_hidden(command))
        return;
    struct trace *trace = trace_of(session);
    struct traced *traced = memory_new(sizeof *traced);
    *traced =
        (struct traced){.request = request, .wire = slice_keep(args->wire), .database = session->database};
    if (is_named(command, "exec") && transaction_of(session))
        traced->queued = slice_keep(slice_lend(buffer_bytes(&transaction_of(session)->queue)));
    list_append(&trace->waiting, &traced->in_trace);
    /* A server shows these as they begin, since they may take any time. */
    request->is_traced = !(command->traits & TRAITS_CODE) && !timeout_may_block(command, args);
    if (!request->is_traced) {
        write_lines(trace, traced, BYTES(""));
        show_written(trace);
    }
}

void trace_reply(const struct request *request, struct bytes reply)
{
    struct trace *trace = trace_of(request->session);
    list_each(item, &trace->waiting) {
        struct traced *traced = CONTAINER_OF(item, struct traced, in_trace);
        if (traced->request == request) {
            write_lines(trace, traced, reply);
            break;
        }
    }
    show_written(trace);
}

/* What a client sent before it left still runs. */
static void end_trace(struct session *session)
{
    struct trace *trace = trace_of(session);
    list_each(item, &trace->waiting) {
        struct traced *traced = CONTAINER_OF(item, struct traced, in_trace);
        if (traced->request)
            write_lines(trace, traced, BYTES(""));
    }
    show_written(trace);
    free(trace);
    session_attach(session, &trace_feature, NULL);
}

struct feature trace_feature = {.outlasts_reset = true, .session_ends = end_trace};
