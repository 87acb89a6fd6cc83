#include "session/session.h"

#include "base/memory.h"
#include "resp/write.h"
#include "session/conflict.h"
#include "session/identity.h"

#include <inttypes.h>

/* A node sends whatever was asked of it, so the replies that a slow reader can pile up are bounded by asking
 * less. */
enum {
    FIRST_WINDOW = 64,
    SMALLEST_WINDOW = 2,
    LARGE_REPLY_BYTES = 32 << 10,
    WINDOW_BYTES = 8 << 20,
};

void session_init(struct session *session, struct worker_state *worker, uint64_t id, bool is_local)
{
    session->worker = worker;
    session->id = id;
    session->is_local = is_local;
    session->protocol = 2;
    session->window = (uint32_t)MIN_OF(worker->config->limits.pipeline_depth, FIRST_WINDOW);
    session->connected_us = session->active_us = worker->loop->now_us;
    session->identity = identity_retain(worker->anonymous);
    session->lane = session_shared_lane(session);
    flow_init(&session->flow, &worker->router);
    session->flow.order.share_a_key = conflict_between;
    session->flow.account = &session->links;
    session->flow.written = &session->written;
    list_init(&session->requests);
    list_append(&worker->sessions, &session->in_worker);
}

/* The first feature from `*index` on that the session uses, or NULL. */
static const struct feature *next_feature(const struct session *session, size_t *index)
{
    const struct shared_state *shared = session->worker->shared;
    while (*index < shared->session_feature_count)
        if (session->states[(*index)++])
            return shared->session_features[*index - 1];
    return NULL;
}

static void end_features(struct session *session, bool for_good)
{
    const struct feature *feature = NULL;
    for (size_t i = 0; (feature = next_feature(session, &i));)
        if (for_good || !feature->outlasts_reset)
            feature->session_ends(session);
}

void session_reset_features(struct session *session)
{
    end_features(session, false);
}

void session_note_lane(struct session *session)
{
    const struct feature *feature = NULL;
    for (size_t i = 0; (feature = next_feature(session, &i));)
        if (feature->lane_changes)
            feature->lane_changes(session);
}

static void note_identity(struct session *session)
{
    const struct feature *feature = NULL;
    for (size_t i = 0; (feature = next_feature(session, &i));)
        if (feature->identity_changes)
            feature->identity_changes(session);
}

void session_note_topology(struct session *session)
{
    const struct feature *feature = NULL;
    for (size_t i = 0; (feature = next_feature(session, &i));)
        if (feature->topology_changes)
            feature->topology_changes(session);
}

struct session_summary session_summarise(const struct session *session)
{
    struct session_summary summary = {0};
    const struct feature *feature = NULL;
    for (size_t i = 0; (feature = next_feature(session, &i));)
        if (feature->describe)
            feature->describe(session, &summary);
    return summary;
}

void session_destroy(struct session *session)
{
    session->end = END_NOW;
    flow_cancel_all(&session->flow, NULL);
    for (struct list *item = NULL; (item = list_pop(&session->requests));) {
        struct request *request = CONTAINER_OF(item, struct request, in_session);
        request_stop_awaiting(request);
        request_abandon(request);
    }
    session->holder = NULL;
    end_features(session, true);
    write_log_free(&session->written);
    identity_release(session->identity);
    task_cancel(&session->wake);
    list_remove(&session->in_worker);
    free(session->name);
    free(session->library_name);
    free(session->library_version);
}

struct lane *session_shared_lane(const struct session *session)
{
    return identity_lane(session->identity, session_options(session));
}

struct lane *session_plain_lane(const struct session *session)
{
    return identity_lane(session->identity, (struct lane_options){.protocol = session->protocol});
}

void session_become(struct session *session, struct identity *identity, struct lane_options options)
{
    struct identity *before = session->identity;
    struct lane *lane = identity_lane(identity, options);
    bool changes = lane != session_shared_lane(session);
    bool links_stay_fit = identity == before && options.protocol == session->protocol;
    session->identity = identity;
    session->database = options.database;
    session->protocol = options.protocol;
    session->no_touch = options.no_touch;
    if (changes) {
        session->lane = lane;
        identity_open_links(identity, options);
        if (!links_stay_fit)
            session_note_lane(session);
        note_identity(session);
    }
    identity_release(before);
}

void session_doom(struct session *session, const char *reason)
{
    if (session->end == END_NOW)
        return;
    if (reason) {
        log_warning("closing client %" PRIu64 ": %s", session->id, reason);
        session->worker->counters.dropped_clients++;
    }
    session->end = END_NOW;
    session_wake(session);
}

bool session_unblock(struct session *session, enum unblock_cause cause)
{
    if (!session_may_be_blocked(session))
        return false;
    request_unblock(session->holder, cause);
    return true;
}

static size_t count_unread_pushes(struct session *session)
{
    struct unread_pushes *pushes = &session->pushes;
    size_t backlog = session_backlog(session);
    uint64_t written = session->stream.written;
    if (written >= pushes->end && list_is_empty(&session->requests))
        pushes->bytes = 0;
    pushes->mark = MIN_OF(pushes->mark, written + backlog); /* held parts are merged, not written */
    if (written >= pushes->mark) {
        pushes->marked_bytes = pushes->bytes -= MIN_OF(pushes->marked_bytes, pushes->bytes);
        pushes->mark = written + backlog;
    }
    pushes->bytes = MIN_OF(pushes->bytes, backlog);
    pushes->marked_bytes = MIN_OF(pushes->marked_bytes, pushes->bytes);
    return pushes->bytes;
}

/* Replies and pushes wait together, but each answer to a limit of their own. */
static inline void check_backlog(struct session *session)
{
    size_t limit = session->worker->config->limits.output_buffer;
    if (session_backlog(session) > limit && session_backlog(session) - count_unread_pushes(session) > limit)
        session_doom(session, "its unread replies exceed output_buffer in [limits]");
}

size_t session_weight(const struct session *session)
{
    size_t weight = inbox_length(&session->stream.inbox) + session->flow.bytes +
                    session->flow.order.count * sizeof(struct call) + session->charged_bytes +
                    session_backlog(session);
    list_each(item, &session->requests)
        weight += CONTAINER_OF(item, struct request, in_session)->text.bytes.length;
    return weight;
}

void session_charge(struct session *session, struct charge *charge, size_t bytes)
{
    session->charged_bytes += bytes - charge->bytes;
    pool_account((ptrdiff_t)(bytes - charge->bytes));
    charge->bytes = bytes;
}

void session_hold_bytes(struct session *session, size_t count)
{
    session->held_bytes += count;
    check_backlog(session);
}

static inline struct request *allocate(struct session *session, const struct command *command)
{
    struct request *request = pool_take(sizeof *request);
    *request =
        (struct request){.session = session, .command = command, .started_us = session->worker->loop->now_us};
    return request;
}

struct request *request_new(struct session *session, const struct command *command)
{
    struct request *request = allocate(session, command);
    if (session->reply_mode != REPLIES_ON) {
        request->silent = true;
        session->reply_mode = session->reply_mode == REPLIES_OFF ? REPLIES_OFF : REPLIES_ON;
    }
    list_append(&session->requests, &request->in_session);
    session->unanswered++;
    session->worker->awaited++;
    request->is_awaited = true;
    return request;
}

struct request *request_new_step(struct session *session, const struct command *command,
                                 void (*deliver)(struct session *session, struct slice reply))
{
    struct request *request = allocate(session, command);
    request->deliver = deliver;
    return request;
}

void request_end_job(struct request *request)
{
    if (request->release)
        request->release(request);
    request_set_job(request, NULL, NULL);
}

void request_abandon(struct request *request)
{
    if (request->release)
        request->release(request);
    block_release(request->text.block);
    block_release(request->reply.block);
    pool_give(request, sizeof *request);
}

void request_keep_text(struct request *request, const struct args *args)
{
    if (!request->text.block)
        request->text = slice_keep(args->wire);
}

static void hold_reply(struct request *request, struct slice reply)
{
    request->answered = true;
    request->reply = slice_keep(reply);
    session_hold_bytes(request->session, sizeof *request + reply.bytes.length);
}

static inline void write_held_replies(struct session *session)
{
    while (!list_is_empty(&session->requests)) {
        struct request *request = CONTAINER_OF(session->requests.next, struct request, in_session);
        if (!request->answered)
            break;
        list_pop(&session->requests);
        session->held_bytes -= sizeof *request + request->reply.bytes.length;
        stream_write(&session->stream, request->reply);
        request_abandon(request);
    }
}

static inline void adjust_window(struct session *session, size_t reply_bytes)
{
    size_t window = session->window + 1U;
    if (reply_bytes > LARGE_REPLY_BYTES)
        window = MIN_OF(window, MAX_OF(WINDOW_BYTES / reply_bytes, SMALLEST_WINDOW));
    session->window = (uint32_t)MIN_OF(window, session->worker->config->limits.pipeline_depth);
}

/* Without sign_in_check, this is how an expired password shows: a link was needed, and could not sign in. Its
 * client has to connect again with a new one, as it would after losing a connection to a node. */
static void end_if_expired(const struct request *request, struct bytes error)
{
    struct session *session = request->session;
    if (bytes_start_with(error, "-WRONGPASS") && !(request->command->traits & TRAIT_SIGNED_OUT) &&
        lane_keeps_links(session->lane)) {
        session->end = MAX_OF(session->end, END_AFTER_REPLIES);
        session_wake(session);
    }
}

void request_answer(struct request *request, struct slice reply)
{
    struct session *session = request->session;
    struct worker_state *worker = session->worker;
    if (request->deliver) {
        request->deliver(session, reply);
        request_abandon(request);
        return;
    }
    if (request->is_traced)
        worker->shared->trace_reply(request, reply.bytes);
    int64_t latency_us = worker->loop->now_us - request->started_us;
    worker->answered++;
    worker->waited_us += request->pushes_first ? 0 : (uint64_t)latency_us;
    if (request->command) {
        bool is_error = resp_is_error(reply.bytes);
        counters_record(&worker->command_counters[request->command->id], latency_us, is_error);
        if (is_error && !request->is_relayed)
            end_if_expired(request, reply.bytes);
    }
    adjust_window(session, reply.bytes.length);
    if (request->silent)
        reply = slice_lend(BYTES(""));
    if (session->holder == request)
        session->holder = NULL;
    session->unanswered--;
    request_stop_awaiting(request);
    if (session->wants_wake && (session->unanswered == 0 || !session->waits_for_all))
        session_wake(session);

    if (!request_is_oldest(request)) {
        hold_reply(request, reply);
        request_end_job(request);
        return;
    }
    list_pop(&session->requests);
    stream_write(&session->stream, reply);
    request_abandon(request);
    write_held_replies(session);
    check_backlog(session);
}

void session_push(struct session *session, struct slice push)
{
    if (session->end == END_NOW)
        return;
    const struct request *holder = session->holder;
    bool only_waiting = holder && holder->pushes_first && request_is_oldest(holder) &&
                        holder->in_session.next == &session->requests;
    bool is_held = !list_is_empty(&session->requests) && !only_waiting;
    size_t size = push.bytes.length + (is_held ? sizeof(struct request) : 0);
    if (count_unread_pushes(session) + size > session->worker->config->limits.subscriber_output) {
        session_doom(session, "its unread messages exceed subscriber_output in [limits]");
        return;
    }
    session->pushes.bytes += size;
    if (is_held) {
        struct request *request = allocate(session, NULL);
        list_append(&session->requests, &request->in_session);
        hold_reply(request, push);
    } else {
        stream_write(&session->stream, push);
    }
    session->pushes.end = session->stream.written + session_backlog(session);
}

void request_fail(struct request *request, const char *format, ...)
{
    struct buffer error = {0};
    va_list arguments;
    va_start(arguments, format);
    resp_verror(&error, format, arguments);
    va_end(arguments);
    request_answer_buffer(request, &error);
    buffer_free(&error);
}

void request_answer_text(struct request *request, struct bytes text)
{
    struct buffer *out = worker_scratch(request->session->worker);
    resp_verbatim(out, request->session->protocol, text);
    request_answer_buffer(request, out);
}

void request_answer_integer(struct request *request, int64_t value)
{
    char line[RESP_HEADER_SIZE];
    request_answer_bytes(request, (struct bytes){line, resp_format_header(line, ':', value)});
}

void request_unblock(struct request *request, enum unblock_cause cause)
{
    void (*unblock)(struct request * request, enum unblock_cause cause) = request->unblock;
    request->unblock = NULL;
    unblock(request, cause);
}

/* A server runs nothing more for a client that left while it was blocked. One that is drained is closed, or
 * it would block again at once. */
void request_answer_unblocked(struct request *request, enum unblock_cause cause, struct bytes timed_out)
{
    struct session *session = request->session;
    if (cause == UNBLOCK_DRAIN || cause == UNBLOCK_LEFT) {
        session->end = MAX_OF(session->end, END_AFTER_REPLIES);
        session_wake(session);
    }
    request->silent |= cause == UNBLOCK_LEFT;
    request_answer_bytes(request, cause == UNBLOCK_ERROR ? ERROR_UNBLOCKED : timed_out);
}

void request_relay(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    request->is_relayed = answer->outcome == OUTCOME_REPLY;
    request_answer(request, answer->reply);
}
