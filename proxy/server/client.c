#include "server/client.h"

#include "base/memory.h"
#include "commands/blocking/put_back.h"
#include "dispatch/dispatch.h"
#include "net/tls.h"
#include "server/worker.h"

#include <unistd.h>

#define INPUT_EXCEEDED "unread commands exceed input_buffer in [limits]"

#define LINGER_US (2 * US_PER_S)
#define DRAIN_QUIET_US (200 * US_PER_MS) /* a client active more lately may be about to send again */
#define DRAIN_GRACE_US US_PER_S

enum {
    BACKLOG_BYTES = 4 << 20,    /* no request begins while this much waits to be read by the client */
    IN_FLIGHT_BYTES = 16 << 20, /* or while this much is on its way to the nodes */
    IN_FLIGHT_CALLS = 8192,
    READ_AHEAD_BYTES = 1 << 20, /* reading pauses here while the nodes are what holds requests up */
    SIGNED_OUT_BACKLOG_BYTES = 64 << 10,
    SIGNED_OUT_INPUT_BYTES = 2 << 20,
};

struct client {
    struct session session;
    struct worker *worker;
    struct request_framer framer;
    uint32_t seen_in;
    bool stalled; /* it has input that may not begin yet */
    bool refused;
};

static struct client *client_of(struct session *session)
{
    return CONTAINER_OF(session, struct client, session);
}

static void destroy(struct client *client, bool gently)
{
    struct worker *worker = client->worker;
    struct stream *stream = &client->session.stream;
    session_destroy(&client->session);
    /* Before it can see the close, and connect again. */
    if (client->refused)
        worker->refused--;
    else
        atomic_fetch_sub(&worker->state.shared->clients, 1);
    atomic_fetch_sub(&worker->load, 1);
    if (gently && !stream->ended)
        linger_start(&worker->lingerers, stream_detach(stream),
                     worker->state.draining ? DRAIN_QUIET_US : LINGER_US);
    else
        stream_close(stream);
    inbox_free(&stream->inbox);
    free(client);
}

void client_close(struct session *session, struct bytes last_words)
{
    if (list_is_empty(&session->requests))
        stream_write(&session->stream, slice_lend(last_words));
    stream_write_now(&session->stream);
    destroy(client_of(session), session->stream.outbox.length == 0);
}

/* Reading commands */

static bool is_trusted(const struct session *session)
{
    return session_is_signed_in(session) ||
           (!worker_is_ready(session->worker) && session_may_be_anonymous(session));
}

static struct request_limits limits_of(const struct session *session)
{
    const struct config *config = session->worker->config;
    struct request_limits limits = {config->limits.arguments, config->limits.bulk_length,
                                    config->limits.inline_length};
    if (!is_trusted(session)) {
        limits.arguments = MIN_OF(limits.arguments, config->limits.unauthenticated_arguments);
        limits.bulk_length = MIN_OF(limits.bulk_length, config->limits.unauthenticated_bulk_length);
        limits.inline_length = MIN_OF(limits.inline_length, config->limits.unauthenticated_bulk_length);
    }
    return limits;
}

static void fail_protocol(struct session *session, const char *cause)
{
    static const char invalid[] = "invalid ";
    bool over_small_limit = !is_trusted(session) && bytes_start_with(bytes_of(cause), invalid);
    session->worker->counters.protocol_errors++;
    session->end = END_AFTER_REPLIES;
    session->reply_mode = REPLIES_ON;
    request_fail(request_new(session, NULL), "ERR Protocol error: %s%s",
                 over_small_limit ? "unauthenticated " : "",
                 cause + (over_small_limit ? strlen(invalid) : 0));
}

static inline bool may_take_more(const struct session *session)
{
    return !session->holder && session->unanswered < session->window &&
           session->flow.bytes < IN_FLIGHT_BYTES && session->flow.order.count < IN_FLIGHT_CALLS &&
           session_backlog(session) < (is_trusted(session) ? BACKLOG_BYTES : SIGNED_OUT_BACKLOG_BYTES);
}

/* Returns whether a command is left that may not begin yet. */
static bool take_commands(struct client *client)
{
    struct session *session = &client->session;
    struct inbox *inbox = &session->stream.inbox;
    struct words *words = &client->worker->words;
    if (!worker_has_looked(session->worker) || (session->waits_for_all && session->unanswered > 0))
        return true;
    session->waits_for_all = false;
    while (inbox_length(inbox) > 0 && session->end == END_NOT_YET) {
        if (!may_take_more(session))
            return true;
        struct request_limits limits = limits_of(session);
        enum frame_status status = request_frame(&client->framer, inbox_peek(inbox).bytes, &limits, words);
        if (status == FRAME_INVALID)
            fail_protocol(session, words->error);
        inbox->wanted = client->framer.wanted;
        if (status != FRAME_WHOLE)
            break;
        if (words->consumed > session->worker->config->limits.input_buffer) {
            fail_protocol(session, INPUT_EXCEEDED);
            break;
        }
        struct args args = {
            words->items, words->count, {words->wire, words->is_inline ? NULL : inbox->block}};
        if (args.count > 0 && !dispatch(session, &args)) {
            session->waits_for_all = true;
            return true;
        }
        inbox_consume(inbox, words->consumed);
    }
    return false;
}

/* A client that writes a whole pipeline before it reads would deadlock if reading paused while its replies
 * wait. A blocked one must be seen to leave. Both are read on, up to the limit. */
static void regulate_input(struct client *client)
{
    struct session *session = &client->session;
    struct stream *stream = &session->stream;
    size_t limit = session->worker->config->limits.input_buffer;
    limit = is_trusted(session) ? limit : MIN_OF(limit, SIGNED_OUT_INPUT_BYTES);
    bool must_read = ev_is_active(&stream->writable) || session_may_be_blocked(session);
    bool pauses =
        client->stalled && !must_read && inbox_length(&stream->inbox) >= MIN_OF(READ_AHEAD_BYTES, limit / 2);
    if (!pauses && inbox_length(&stream->inbox) > limit && session->end == END_NOT_YET) {
        if (session_may_be_blocked(session))
            session_doom(session, "its unread commands exceed input_buffer in [limits]");
        else
            fail_protocol(session, INPUT_EXCEEDED);
    }
    if (session->end != END_NOT_YET) {
        inbox_free(&stream->inbox);
        client->stalled = pauses = false;
    }
    inbox_settle(&stream->inbox);
    stream_pause(stream, pauses);
}

/* A draining worker lets a client finish what it has begun, for up to half of the time that it has. */
static void drain(struct client *client)
{
    struct session *session = &client->session;
    int64_t now_us = session->worker->loop->now_us;
    int64_t draining_us = now_us - client->worker->drain_began_us;
    int64_t half_us = session->worker->config->proxy.drain_timeout_us / 2;
    bool midway =
        inbox_length(&session->stream.inbox) > 0 || session_has_mode(session, MODE_IN_MULTI | MODE_WATCHING);
    bool due = draining_us >= DRAIN_GRACE_US || now_us - session->active_us >= DRAIN_QUIET_US;
    if ((due && !midway) || draining_us >= half_us)
        session->end = MAX_OF(session->end, END_AFTER_REPLIES);
    session_unblock(session, UNBLOCK_DRAIN);
}

static void advance(struct client *client)
{
    struct session *session = &client->session;
    bool in_doubt = put_back_is_pending(session) && put_back_review(session);
    client->stalled = session->end == END_NOT_YET && (in_doubt || take_commands(client)) &&
                      inbox_length(&session->stream.inbox) > 0;
    /* What a client sent before it left still runs, but nothing waits on its behalf. */
    bool ended = session->stream.ended;
    if (ended)
        session_unblock(session, UNBLOCK_LEFT);
    if (session->worker->draining)
        drain(client);
    regulate_input(client);

    if (session->end == END_NOW) {
        client_close(session, BYTES(""));
        return;
    }
    bool closing = session->end != END_NOT_YET || (ended && !client->stalled);
    session->wants_wake = client->stalled || closing;
    if (closing && session->unanswered == 0 && session->stream.outbox.length == 0 && !in_doubt)
        destroy(client, true);
}

static void on_wake(struct task *task)
{
    advance(client_of(CONTAINER_OF(task, struct session, wake)));
}

static void note_activity(struct client *client)
{
    client->session.active_us = client->worker->loop.now_us;
    client->worker->has_served = true;
}

static void on_received(struct stream *stream)
{
    struct client *client = client_of(CONTAINER_OF(stream, struct session, stream));
    note_activity(client);
    if (!client->stalled) {
        client->session.flow.impatient_until_us = 0;
        client->session.burst += client->session.unanswered == 0;
    }
    pacer_note_client(&client->worker->pacer, &client->seen_in);
    advance(client);
}

static void on_sent(struct stream *stream)
{
    struct session *session = CONTAINER_OF(stream, struct session, stream);
    note_activity(client_of(session));
    if (session->wants_wake || session->end != END_NOT_YET || put_back_is_pending(session))
        advance(client_of(session));
}

/* A pipeline's replies come from several nodes at several moments. */
static bool expects_more(const struct stream *stream)
{
    const struct session *session = CONTAINER_OF(stream, struct session, stream);
    return session->unanswered > 0 && !session->holder;
}

static void on_ended(struct stream *stream, const char *failure)
{
    struct session *session = CONTAINER_OF(stream, struct session, stream);
    if (failure && stream->tls && !SSL_is_init_finished(stream->tls)) {
        log_info("a client's TLS handshake failed: %s", failure);
        session->end = END_NOW;
    }
    advance(client_of(session));
}

void client_review(struct session *session)
{
    struct client *client = client_of(session);
    int64_t now_us = session->worker->loop->now_us;
    int64_t timeout_us = session->worker->config->proxy.idle_timeout_us;
    bool idle = session->unanswered == 0 && !session_has_mode(session, MODE_SUBSCRIBED | MODE_MONITOR) &&
                timeout_us > 0 && now_us - session->active_us >= timeout_us;
    if (idle || (client->refused && now_us - session->connected_us >= LINGER_US))
        client_close(session, BYTES(""));
    else if (session->worker->draining)
        advance(client);
}

static const struct stream_handler handler_of_streams = {on_received, on_sent, on_ended, expects_more};

static size_t most_clients(const struct worker *worker)
{
    return MIN_OF(worker->settings->config.proxy.max_clients, worker->files_for_clients);
}

bool client_has_room(const struct worker *worker)
{
    return atomic_load(&worker->state.shared->clients) < most_clients(worker);
}

static bool admit(struct worker *worker)
{
    atomic_size_t *clients = &worker->state.shared->clients;
    if (atomic_fetch_add(clients, 1) < most_clients(worker))
        return true;
    atomic_fetch_sub(clients, 1);
    log_warning("refusing clients: %s",
                worker->settings->config.proxy.max_clients <= worker->files_for_clients
                    ? "max_clients in [proxy] is reached"
                    : "the limit on open files allows no more");
    return false;
}

void client_open(struct worker *worker, struct arrival arrival)
{
    struct client *client = memory_new(sizeof *client);
    struct session *session = &client->session;
    client->worker = worker;
    client->refused = !admit(worker);
    worker->refused += client->refused;
    SSL *tls = arrival.tls ? tls_accept(worker->settings->client_tls, arrival.fd) : NULL;
    stream_open(&session->stream, &worker->loop, arrival.fd, tls, &handler_of_streams);
    session_init(session, &worker->state, arrival.id, arrival.is_local);
    session->wake.run = on_wake;
    note_activity(client);
    if ((arrival.tls && !tls) || worker->refused > worker->lingerers.most) {
        destroy(client, false);
    } else if (client->refused) {
        worker->state.counters.rejected_connections++;
        session->end = END_AFTER_REPLIES;
        if (tls)
            stream_write(&session->stream, slice_lend(ERROR_MAX_CLIENTS));
        else
            client_close(session, ERROR_MAX_CLIENTS);
    } else {
        worker->state.counters.connections++;
    }
}
