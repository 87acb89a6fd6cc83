#include "commands/blocking/put_back.h"

#include "base/memory.h"
#include "net/socket.h"
#include "resp/write.h"
#include "session/identity.h"

#define LONGEST_DOUBT_US (2 * US_PER_S) /* a client that is silent for longer is taken to be there */

struct popped {
    struct identity *identity;
    enum pop_kind kind;
    int32_t database;
    uint16_t slot;
    struct slice reply;

    /* Until it is delivered or put back, unless the session ends first. */
    struct session *session;
    struct list in_session;
    uint64_t end_offset; /* of the reply in the client's stream */
    bool needs_acknowledgement;
    int64_t doubted_us;
    struct timer look_again;

    /* A client's pops of one slot go back newest first, which restores their order. Each waits until its
     * leader is back, or is known to have taken nothing. */
    struct popped *leader, *follower;

    /* While it is put back. */
    struct background_job job;
    struct call *unsent; /* while it has a leader */
    struct flow flow;
    struct link_account account;
};

/* A session's state, while it has elements that are neither delivered nor back. */
struct pending {
    struct list answered; /* oldest first */
    struct popped *asked; /* a newer pop that is still with its node, or NULL */
    bool is_going_back;
};

static struct pending *pending_of(const struct session *session)
{
    return feature_in_session(&put_back_feature, session);
}

static void leave_session(struct popped *popped)
{
    if (popped->session && pending_of(popped->session)->asked == popped)
        pending_of(popped->session)->asked = NULL;
    popped->session = NULL;
    list_remove(&popped->in_session);
    timer_stop(popped->identity->worker->loop, &popped->look_again);
}

static void join_session(struct popped *popped, struct session *session)
{
    if (!pending_of(session)) {
        session_attach(session, &put_back_feature, pool_take(sizeof(struct pending)));
        *pending_of(session) = (struct pending){0};
        list_init(&pending_of(session)->answered);
    }
    popped->session = session;
    list_append(&pending_of(session)->answered, &popped->in_session);
}

static void detach(struct session *session)
{
    struct pending *pending = pending_of(session);
    if (pending->asked)
        leave_session(pending->asked);
    list_each(item, &pending->answered)
        leave_session(CONTAINER_OF(item, struct popped, in_session));
    pool_give(pending, sizeof *pending);
    session_attach(session, &put_back_feature, NULL);
}

struct popped *put_back_expect(struct session *session, enum pop_kind kind, uint16_t slot)
{
    struct popped *popped = pool_take(sizeof *popped);
    *popped = (struct popped){.identity = identity_retain(session->identity),
                              .kind = kind,
                              .database = session->database,
                              .slot = slot};
    if (pending_of(session)) {
        popped->session = session;
        pending_of(session)->asked = popped;
    }
    return popped;
}

static void send_undo(struct popped *popped)
{
    struct call *call = popped->unsent;
    popped->unsent = NULL;
    popped->leader = NULL;
    flow_send(&popped->flow, call);
}

void put_back_forget(struct popped *popped)
{
    if (popped->leader)
        popped->leader->follower = NULL;
    if (popped->follower)
        send_undo(popped->follower);
    leave_session(popped);
    list_remove(&popped->job.in_worker);
    slice_release(&popped->reply);
    identity_release(popped->identity);
    pool_give(popped, sizeof *popped);
}

static bool holds_elements(enum pop_kind kind, struct bytes reply)
{
    return kind != POP_NONE && bytes_start_with(reply, "*") && !bytes_start_with(reply, "*-");
}

/* Putting back */

static void write_scored(struct bytes member_and_score, struct buffer *out)
{
    struct bytes member = resp_next(&member_and_score).text;
    resp_bulk(out, resp_next(&member_and_score).text);
    resp_bulk(out, member);
}

/* The first that was taken has to be pushed last. */
static void write_reversed(struct resp_value elements, struct buffer *out)
{
    char *end = buffer_reserve(out, elements.text.length) + elements.text.length;
    out->length += elements.text.length;
    while (elements.text.length > 0) {
        struct bytes element = resp_next(&elements.text).whole;
        end -= element.length;
        memcpy(end, element.data, element.length);
    }
}

/* `taken` is what follows the key in a reply: an element, a member and its score, or an array of either. */
static void write_undo(enum pop_kind kind, struct bytes key, struct bytes taken, struct buffer *out)
{
    struct resp_value first = resp_read(taken);
    bool several = first.type == '*';
    size_t count = several ? (size_t)first.number : 1;
    resp_array(out, kind == POP_SCORED ? 3 + 2 * count : 2 + count);
    resp_bulk_text(out, kind == POP_SCORED ? "ZADD" : kind == POP_LEFT ? "LPUSH" : "RPUSH");
    resp_bulk(out, key);
    if (kind != POP_SCORED) {
        write_reversed(several ? first : (struct resp_value){.text = first.whole}, out);
        return;
    }
    resp_bulk_text(out, "NX"); /* a score that was set since is newer */
    if (!several)
        write_scored(taken, out);
    while (several && first.text.length > 0)
        write_scored(resp_next(&first.text).text, out);
}

static void on_put_back(struct call *call, const struct answer *answer)
{
    struct bytes error = resp_read(answer->reply.bytes).text;
    struct bytes code = bytes_split(&error, ' '); /* the rest may name the key */
    if (resp_is_error(answer->reply.bytes))
        log_error("an element was popped for a client that has left, and could not be put back (%.*s)",
                  RESP_QUOTE(code));
    struct popped *popped = call->context;
    if (popped->session)
        session_wake(popped->session);
    put_back_forget(popped);
}

static bool is_being_undone(const struct popped *popped)
{
    return list_is_linked(&popped->job.in_worker);
}

static void abandon(struct background_job *job)
{
    struct popped *popped = CONTAINER_OF(job, struct popped, job);
    if (popped->unsent)
        call_free(popped->unsent);
    flow_cancel_all(&popped->flow, NULL);
    put_back_forget(popped);
}

/* `leader` may be NULL. */
static void undo(struct popped *popped, struct popped *leader)
{
    struct worker_state *worker = popped->identity->worker;
    struct bytes taken = resp_read(popped->reply.bytes).text;
    struct bytes key = resp_next(&taken).text;
    struct buffer command = {0};
    write_undo(popped->kind, key, taken, &command);
    struct call *call = call_new(identity_lane(popped->identity, database_in_resp2(popped->database)),
                                 ROUTE_SLOT, slice_lend(buffer_bytes(&command)), on_put_back, popped);
    buffer_free(&command);
    call->slot = popped->slot;
    call->writes = true;
    call->patience = PATIENCE_INSISTENT; /* a node that lets a pop through may refuse a push for a while */

    if (popped->session)
        pending_of(popped->session)->is_going_back = true;
    slice_release(&popped->reply);
    popped->job.bytes = call->payload.bytes.length;
    popped->job.abandon = abandon;
    list_append(&worker->background_jobs, &popped->job.in_worker);
    flow_init(&popped->flow, &worker->router);
    popped->flow.account = &popped->account;
    popped->unsent = call;
    popped->leader = leader;
    if (leader)
        leader->follower = popped;
    else
        send_undo(popped);
}

bool put_back_has_begun(const struct session *session)
{
    return pending_of(session) && pending_of(session)->is_going_back;
}

/* Delivering */

void put_back_unless_delivered(struct popped *popped, struct request *request, struct slice reply)
{
    if (!holds_elements(popped->kind, reply.bytes) || (request && (request->silent || request->deliver))) {
        put_back_forget(popped);
        if (request)
            request_answer(request, reply);
        return;
    }
    popped->reply = slice_keep(reply);
    leave_session(popped);
    if (!request) {
        undo(popped, NULL);
        return;
    }
    struct session *session = request->session;
    struct stream *stream = &session->stream;
    join_session(popped, session);
    if (session->end == END_NOW || popped->follower) {
        undo(popped, NULL);
        request_answer_bytes(request, BYTES(""));
        return;
    }
    popped->end_offset = stream->written + stream->outbox.length + reply.bytes.length;
    /* Asked before the write: afterwards, a client may have read the reply and reset without acknowledging
     * it. */
    popped->needs_acknowledgement = stream->ended || socket_peer_has_finished(stream_fd(stream));
    request_answer(request, reply);
}

enum delivery {
    DELIVERY_MADE,
    DELIVERY_FAILED,
    DELIVERY_UNWRITTEN,
    DELIVERY_UNACKNOWLEDGED,
};

static enum delivery judge(struct popped *popped)
{
    const struct stream *stream = &popped->session->stream;
    if (is_being_undone(popped))
        return DELIVERY_FAILED;
    if (stream->written < popped->end_offset) {
        popped->needs_acknowledgement |= stream->ended;
        return stream->outbox.length == 0 ? DELIVERY_FAILED : DELIVERY_UNWRITTEN;
    }
    if (!popped->needs_acknowledgement)
        return DELIVERY_MADE;
    bool is_dead = socket_is_dead(stream_fd(stream)); /* first, so that the count is final if it is */
    if (socket_unacknowledged(stream_fd(stream)) <= stream->written - popped->end_offset)
        return DELIVERY_MADE;
    return is_dead ? DELIVERY_FAILED : DELIVERY_UNACKNOWLEDGED;
}

static void undo_all(struct pending *pending)
{
    if (list_is_empty(&pending->answered))
        return;
    struct popped **leaders = memory_array(SLOT_COUNT, sizeof(struct popped *));
    if (pending->asked)
        leaders[pending->asked->slot] = pending->asked;
    for (struct list *item = pending->answered.previous; item != &pending->answered; item = item->previous) {
        struct popped *popped = CONTAINER_OF(item, struct popped, in_session);
        if (!is_being_undone(popped))
            undo(popped, leaders[popped->slot]);
        leaders[popped->slot] = popped;
    }
    free(leaders);
}

static void look_again(struct timer *timer)
{
    session_wake(CONTAINER_OF(timer, struct popped, look_again)->session);
}

/* Returns whether it is still worth waiting. */
static bool await_acknowledgement(struct popped *popped)
{
    struct loop *loop = popped->session->worker->loop;
    popped->doubted_us = popped->doubted_us ? popped->doubted_us : loop->now_us;
    int64_t waited_us = loop->now_us - popped->doubted_us;
    timer_start(loop, &popped->look_again, US_PER_MS + waited_us / 2, look_again);
    return waited_us < LONGEST_DOUBT_US;
}

bool put_back_review(struct session *session)
{
    struct pending *pending = pending_of(session);
    list_each(item, &pending->answered) {
        struct popped *popped = CONTAINER_OF(item, struct popped, in_session);
        enum delivery delivery = judge(popped);
        if (delivery == DELIVERY_FAILED) {
            if (!is_being_undone(popped))
                undo_all(pending);
            return true; /* a later pop must not overtake them */
        }
        if (delivery == DELIVERY_UNWRITTEN)
            return CONTAINER_OF(pending->answered.previous, struct popped, in_session)->needs_acknowledgement;
        if (delivery == DELIVERY_UNACKNOWLEDGED && await_acknowledgement(popped))
            return true;
        put_back_forget(popped);
    }
    detach(session);
    return false;
}

/* Its socket is still open. */
static void put_back_undelivered(struct session *session)
{
    list_each(item, &pending_of(session)->answered) {
        struct popped *popped = CONTAINER_OF(item, struct popped, in_session);
        enum delivery delivery = judge(popped);
        if (delivery == DELIVERY_FAILED || delivery == DELIVERY_UNWRITTEN)
            break;
        put_back_forget(popped);
    }
    undo_all(pending_of(session));
    detach(session);
}

struct feature put_back_feature = {.session_ends = put_back_undelivered, .outlasts_reset = true};
