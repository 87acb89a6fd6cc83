#include "commands/keyspace/scan.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "commands/keyspace/scan_host.h"
#include "paging/collection.h"
#include "resp/write.h"
#include "scan/progress.h"
#include "session/forward.h"

/* A request that the engine works on, in one job. */
struct scan_request {
    struct scan_caller caller;
    struct request *request;
    struct scan_job *job; /* NULL once it has ended */
    bool explains;        /* PROXY SCAN EXPLAIN, not PROGRESS */
};

static void release_scan(struct request *request)
{
    struct scan_request *scan = request->job;
    if (scan->job)
        scan_job_cancel(scan->job);
    free(scan);
}

static struct scan_request *scan_request_new(struct request *request, struct identity *identity)
{
    struct scan_request *scan = memory_new(sizeof *scan);
    scan->caller.identity = identity;
    scan->request = request;
    request_set_job(request, scan, release_scan);
    return scan;
}

static struct scan_job *add_job(struct scan_request *scan, const struct query *query, scan_done *done)
{
    scan->job = scan_host_job(scan->request->session, *query, done, &scan->caller);
    return scan->job;
}

/* Returns NULL, having answered the request, if the job failed. */
static struct scan_request *end_job(void *caller, const struct scan_result *result)
{
    struct scan_request *scan = CONTAINER_OF(caller, struct scan_request, caller);
    scan->job = NULL;
    if (result->error.length == 0)
        return scan;
    request_answer_bytes(scan->request, result->error);
    return NULL;
}

/* SCAN */

static void on_page(void *caller, const struct scan_result *result)
{
    struct scan_request *scan = end_job(caller, result);
    if (!scan)
        return;
    if (result->may_repeat)
        scan_host_note_repeats(scan->request->session);
    struct buffer *out = worker_scratch(scan->request->session->worker);
    page_write_with_cursor(result->page, result->cursor, out);
    request_answer_buffer(scan->request, out);
}

void scan_scan(struct request *request, const struct args *args)
{
    struct query query;
    const char *error = query_parse(QUERY_KEYS, args->words + 1, args->count - 1, &query);
    if (error)
        request_fail(request, "%s", error);
    else
        scan_job_start(add_job(scan_request_new(request, request->session->identity), &query, on_page));
}

void scan_repeats(struct request *request, const struct args *args)
{
    (void)args;
    request_answer_bytes(request,
                         scan_host_has_repeats(request->session) ? BYTES(":1\r\n") : BYTES(":0\r\n"));
}

/* SSCAN, HSCAN and ZSCAN */

static void release_collection(struct request *request)
{
    collection_scan_free(request->job);
    free(request->job);
}

static void on_members(struct call *call, const struct answer *answer);

/* Never to a replica: the next call would meet another process. */
static void send_for_members(struct request *request, struct bytes key, struct slice command, call_done *done)
{
    struct call *call = request_call(request, ROUTE_SLOT, command, done);
    call->slot = slot_of_key(key);
    request_send(request, call);
}

static void ask_for_members(struct request *request)
{
    const struct collection_scan *scan = request->job;
    struct buffer *command = worker_scratch(request->session->worker);
    collection_scan_command(scan, command);
    send_for_members(request, scan->query.key, slice_lend(buffer_bytes(command)), on_members);
}

static void on_members(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct buffer *out = worker_scratch(request->session->worker);
    if (collection_scan_take(request->job, answer->reply.bytes, link_process(answer->link), out))
        request_answer_buffer(request, out);
    else
        ask_for_members(request);
}

void scan_collection(struct request *request, const struct args *args)
{
    struct query query;
    if (!collection_parse(args->words, args->count, &query)) {
        /* Which mistake a server names, if any, depends on the key. */
        send_for_members(request, args->words[1], args->wire, request_relay);
        return;
    }
    struct collection_scan *scan = memory_new(sizeof *scan);
    collection_scan_init(scan, &query, scan_page_bytes(request->session->worker->config));
    request_set_job(request, scan, release_collection);
    ask_for_members(request);
}

/* PROXY SCAN */

static void split(struct request *request, struct bytes word)
{
    uint64_t parts = 0;
    if (!bytes_to_uint64(word, &parts) || parts < 2 || parts > 1 << CURSOR_MAX_PART_BITS ||
        (parts & (parts - 1))) {
        request_fail(request, "ERR the number of parts must be a power of two from 2 to %d",
                     1 << CURSOR_MAX_PART_BITS);
        return;
    }
    struct buffer *out = worker_scratch(request->session->worker);
    resp_array(out, parts);
    for (unsigned part = 0; part < parts; part++)
        resp_bulk_number(out, cursor_of_part((unsigned)__builtin_ctzll(parts), part));
    request_answer_buffer(request, out);
}

static void on_recalled(void *caller, const struct scan_result *result)
{
    struct scan_request *scan = end_job(caller, result);
    struct cursor cursor = {0};
    if (!scan)
        return;
    struct session *session = scan->request->session;
    const struct scan_engine *engine = scan_host_engine(session->worker);
    struct buffer *out = worker_scratch(session->worker);
    cursor_decode(result->cursor, &cursor);
    if (scan->explains)
        progress_explain(engine, session->database, &cursor, session->protocol, out);
    else
        progress_write(engine, session->database, &cursor, out);
    request_answer_buffer(scan->request, out);
}

static void describe(struct request *request, struct bytes cursor, bool explains)
{
    struct query query;
    const char *error = query_parse(QUERY_KEYS, &cursor, 1, &query);
    if (error) {
        request_fail(request, "%s", error);
        return;
    }
    struct scan_request *scan = scan_request_new(request, NULL);
    scan->explains = explains;
    scan_job_recall(add_job(scan, &query, on_recalled));
}

void scan_proxy(struct request *request, const struct args *args)
{
    struct bytes verb = args->words[2];
    bool explains = bytes_is(verb, "explain");
    if (!explains && !bytes_is(verb, "progress") && !bytes_is(verb, "split"))
        request_fail(request, "ERR unknown subcommand 'SCAN %.*s'. Try PROXY HELP.", RESP_QUOTE(verb));
    else if (args->count != 4)
        request_fail(request, ERROR_ARITY, request->command->name);
    else if (bytes_is(verb, "split"))
        split(request, args->words[3]);
    else
        describe(request, args->words[3], explains);
}
