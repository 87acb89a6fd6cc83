#include "commands/keyspace/keys.h"

#include "base/memory.h"
#include "base/random.h"
#include "commands/keyspace/scan_host.h"
#include "net/socket.h"
#include "resp/write.h"
#include "session/session.h"

#define NOBODY_WAITS BYTES("-ERR nobody waits for the reply of KEYS\r\n")
#define LACKS_SCAN BYTES("-NOPERM KEYS needs +scan for the proxy's own user\r\n")

#define REVIEW_US (100 * US_PER_MS)

struct keys {
    struct scan_caller caller;
    struct request *request;
    struct scan_job *job; /* NULL between pages */
    struct query query;
    struct buffer query_bytes;
    struct key_set found;
    size_t held_bytes; /* counted against the session */
    struct task next_page;
    struct timer review;
    int64_t deadline_us;
    bool has_begun_reply; /* its first byte, the `*`, is in the client's stream */
};

static void release(struct request *request)
{
    struct keys *keys = request->job;
    if (keys->job)
        scan_job_cancel(keys->job);
    request->session->held_bytes -= keys->held_bytes;
    pool_account(-(ptrdiff_t)keys->held_bytes);
    task_cancel(&keys->next_page);
    timer_stop(request->session->worker->loop, &keys->review);
    buffer_free(&keys->query_bytes);
    key_set_free(&keys->found);
    free(keys);
}

/* Frees `reply`. The keys go first, so that they do not count twice. */
static void answer(struct keys *keys, struct buffer *reply)
{
    struct request *request = keys->request;
    struct bytes rest = bytes_skip(buffer_bytes(reply), keys->has_begun_reply);
    request_end_job(request);
    request_answer_bytes(request, rest);
    buffer_free(reply);
}

/* A reply that has begun as an array can only hold the error. */
static void fail(struct keys *keys, struct bytes error)
{
    struct buffer reply = {0};
    if (keys->has_begun_reply)
        resp_array(&reply, 1);
    buffer_append(&reply, error);
    answer(keys, &reply);
}

static void on_page(void *caller, const struct scan_result *result)
{
    struct keys *keys = CONTAINER_OF(caller, struct keys, caller);
    struct session *session = keys->request->session;
    keys->job = NULL;
    if (result->error.length > 0) {
        bool lacks_scan =
            bytes_start_with(result->error, "-NOPERM") && bytes_contain(result->error, "'scan'");
        fail(keys, lacks_scan ? LACKS_SCAN : result->error);
        return;
    }
    for (struct bytes rest = buffer_bytes(&result->page->bulks); rest.length > 0;)
        key_set_add(&keys->found, resp_next(&rest).whole);
    size_t added = keys->found.keys.bulks.length - keys->held_bytes;
    session->held_bytes += added;
    keys->held_bytes += added;
    pool_account((ptrdiff_t)added);

    if (session_backlog(session) + RESP_HEADER_SIZE > session->worker->config->limits.output_buffer) {
        fail(keys, BYTES("-ERR the reply of KEYS would exceed output_buffer in [limits]; use SCAN\r\n"));
    } else if (result->cursor != 0) {
        keys->query.cursor = result->cursor;
        loop_defer(session->worker->loop, &keys->next_page);
    } else {
        struct buffer reply = {0};
        page_write(&keys->found.keys, &reply);
        answer(keys, &reply);
    }
}

static void take_next_page(struct task *task)
{
    struct keys *keys = CONTAINER_OF(task, struct keys, next_page);
    struct session *session = keys->request->session;
    keys->job = scan_host_job(session, keys->query, on_page, &keys->caller);
    scan_job_start(keys->job);
}

static bool is_unreachable(const struct stream *stream)
{
    return stream->write_failure || socket_is_dead(stream_fd(stream));
}

/* A client that has only closed its own half still waits for the reply. Writing tells the two apart, since
 * one that has gone resets the connection. So the first byte of the reply goes ahead. */
static bool has_client_left(struct keys *keys)
{
    struct request *request = keys->request;
    struct stream *stream = &request->session->stream;
    if (is_unreachable(stream))
        return true;
    bool is_next = request_is_oldest(request);
    if (is_next && !keys->has_begun_reply && (stream->ended || socket_peer_has_finished(stream_fd(stream)))) {
        keys->has_begun_reply = true;
        stream_write(stream, slice_lend(BYTES("*")));
    }
    return false;
}

static void on_review(struct timer *timer)
{
    struct keys *keys = CONTAINER_OF(timer, struct keys, review);
    struct loop *loop = keys->request->session->worker->loop;
    if (loop->now_us >= keys->deadline_us)
        fail(keys, BYTES("-ERR KEYS has taken longer than keys_timeout in [scan]; use SCAN\r\n"));
    else if (has_client_left(keys))
        fail(keys, NOBODY_WAITS);
    else
        timer_start(loop, timer, MIN_OF(REVIEW_US, keys->deadline_us - loop->now_us), on_review);
}

void keys_run(struct request *request, const struct args *args)
{
    if (request->silent || is_unreachable(&request->session->stream)) {
        request_answer_bytes(request, request->silent ? BYTES("*0\r\n") : NOBODY_WAITS);
        return;
    }
    struct worker_state *worker = request->session->worker;
    int64_t timeout_us = worker->config->scan.keys_timeout_us;
    struct keys *keys = memory_new(sizeof *keys);
    keys->request = request;
    keys->query = (struct query){.pattern = args->words[1], .count = worker->config->scan.max_node_count};
    query_detach(&keys->query, &keys->query_bytes);
    keys->found.seed = random_next();
    keys->next_page.run = take_next_page;
    keys->deadline_us = worker->loop->now_us + timeout_us;
    request_set_job(request, keys, release);
    timer_start(worker->loop, &keys->review, MIN_OF(REVIEW_US, timeout_us), on_review);
    take_next_page(&keys->next_page);
}
