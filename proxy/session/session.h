/* One client's conversation: its state, and its requests, whose replies leave in the order they came.
 *
 *   request_new --> handler --> calls to nodes --> request_answer --> held until those before it are answered
 *                                                                        |
 *                                                     the client's stream <
 */
#pragma once

#include "net/stream.h"
#include "session/worker_state.h"

enum reply_mode {
    REPLIES_ON,
    REPLIES_OFF,
    REPLIES_SKIP_NEXT
};

enum session_end {
    END_NOT_YET,
    END_AFTER_REPLIES, /* take no more requests */
    END_NOW,
};

/* Why a request that blocks is to stop waiting. */
enum unblock_cause {
    UNBLOCK_TIMEOUT,
    UNBLOCK_ERROR,
    UNBLOCK_DRAIN,
    UNBLOCK_LEFT, /* its client's input has ended */
};

/* Heap memory that is kept on a client's behalf. Zeroed, it is none. */
struct charge {
    size_t bytes;
};

/* How much of a session's backlog is pushes. It may be over, by those sent since the stream passed `mark`. */
struct unread_pushes {
    size_t bytes, marked_bytes; /* the second are sent once the stream has passed `mark` */
    uint64_t mark, end;         /* the second is where the last push seemed to end */
};

struct session {
    struct stream stream;
    struct worker_state *worker;
    struct lane *lane; /* where its calls go */
    struct flow flow;
    struct list requests;
    struct request *holder; /* until it is answered, no other request begins */
    uint32_t unanswered;
    uint32_t window;   /* how many may be unanswered; it shrinks when replies are large */
    size_t held_bytes; /* replies, and parts of replies, that are not in the stream yet */
    size_t charged_bytes;
    struct unread_pushes pushes;
    struct write_log written;
    struct link_account links;
    uint32_t burst; /* rises whenever it sends more with nothing under way */

    struct task wake;   /* the owner's: takes more input, or closes */
    bool wants_wake;    /* the owner waits for an answer */
    bool waits_for_all; /* and not before the last */
    uint8_t end;        /* enum session_end */
    uint8_t protocol;
    bool no_touch;
    bool reads_primaries; /* PROXY PRIMARY */
    int32_t database;
    uint8_t reply_mode;
    bool is_local;             /* it connects from this machine */
    bool spared;               /* CLIENT NO-EVICT */
    bool wants_other_database; /* its last SELECT was refused, which it may have ignored */
    uint8_t modes;             /* enum session_mode */

    struct identity *identity;
    struct lane *own_lane;              /* if it has a lane to itself, which must see all that it reads */
    void *states[MAX_SESSION_FEATURES]; /* each feature's own, or NULL */

    uint64_t id;
    int64_t connected_us, active_us;
    const struct command *last_command;
    char *name, *library_name, *library_version;
    struct list in_worker;
};

struct request {
    struct list in_session;
    struct session *session;
    const struct command *command; /* NULL for a push or an unknown command */
    struct slice reply;
    struct slice text; /* the command, if request_keep_text was called */
    int64_t started_us;

    /* State of a request that takes several steps. `release` runs once, when it is answered or its client has
     * left. */
    void *job;
    void (*release)(struct request *request);
    /* Set while it may be blocked; request_unblock clears it and calls it. */
    void (*unblock)(struct request *request, enum unblock_cause cause);
    /* Set for a step of a transaction, whose reply goes here and not to the client. */
    void (*deliver)(struct session *session, struct slice reply);

    bool answered, silent;
    bool is_awaited;   /* it counts among the worker's */
    bool is_relayed;   /* its reply is a node's to the command itself, so it may be in a script's words */
    bool is_traced;    /* MONITOR waits for its reply */
    bool pushes_first; /* while it is the oldest, pushes need not wait for it */
    bool falls_short;  /* an error now is not one that a single server would give, so it ends a transaction */
};

/* The owner opens the stream and sets `wake.run`. */
void session_init(struct session *session, struct worker_state *worker, uint64_t id, bool is_local);

/* Abandons its requests. Leaves the stream to the owner. */
void session_destroy(struct session *session);

static inline void session_wake(struct session *session)
{
    loop_defer(session->worker->loop, &session->wake);
}

/* The owner closes it later in this turn. `reason`, unless NULL, is logged. */
void session_doom(struct session *session, const char *reason);

/* Sends the client something that it did not ask for, after the replies that are owed. */
void session_push(struct session *session, struct slice push);

static inline void *feature_in_session(const struct feature *feature, const struct session *session)
{
    return session->states[feature->session_index];
}

/* Gives the session a feature's state and mode, or with NULL takes them away. */
static inline void session_attach(struct session *session, const struct feature *feature, void *state)
{
    session->states[feature->session_index] = state;
    session->modes = (uint8_t)(state ? session->modes | feature->mode : session->modes & ~feature->mode);
}

/* Whether it has any of them. */
static inline bool session_has_mode(const struct session *session, unsigned modes)
{
    return session->modes & modes;
}

/* Each of these runs a hook of the features that it uses. */
void session_reset_features(struct session *session);
void session_note_lane(struct session *session);
void session_note_topology(struct session *session);
struct session_summary session_summarise(const struct session *session);

static inline struct lane_options session_options(const struct session *session)
{
    return (struct lane_options){session->database, session->protocol, session->no_touch};
}

/* The lane that it shares with like clients. It is the session's `lane` unless that tracks keys. */
struct lane *session_shared_lane(const struct session *session);

/* The same in database 0, for what concerns none. A link of this lane needs no SELECT to be allowed. */
struct lane *session_plain_lane(const struct session *session);

/* Takes over a reference to `identity`. No request but the caller's may be under way. */
void session_become(struct session *session, struct identity *identity, struct lane_options options);

/* Whether it may be served without a password, as anonymous_user or as a default user that needs none. */
static inline bool session_may_be_anonymous(const struct session *session)
{
    return session->is_local || session->worker->config->proxy.allow_open_access;
}

static inline bool session_is_signed_in(const struct session *session)
{
    const struct worker_state *worker = session->worker;
    return session->identity != worker->anonymous ||
           (worker->admits_anonymous && session_may_be_anonymous(session));
}

/* Whether its request is one that can wait without end. Whether it does is not known until it ends: a pop may
 * already have its element. */
static inline bool session_may_be_blocked(const struct session *session)
{
    return session->holder && session->holder->unblock;
}

/* Calls request_unblock if it may be blocked, and returns whether it did. */
bool session_unblock(struct session *session, enum unblock_cause cause);

/* Bytes that the client has yet to read. */
static inline size_t session_backlog(const struct session *session)
{
    return session->held_bytes + session->stream.outbox.length;
}

/* All the buffered bytes that it is to blame for. */
size_t session_weight(const struct session *session);

/* Sets a charge, which counts towards total_buffer_memory and the session's weight until it is set to 0. */
void session_charge(struct session *session, struct charge *charge, size_t bytes);

/* Counts `count` more bytes as held, and dooms a session that is over its limit. */
void session_hold_bytes(struct session *session, size_t count);

/* Takes the next place in the client's queue of replies. */
struct request *request_new(struct session *session, const struct command *command);

/* A request outside that queue. */
struct request *request_new_step(struct session *session, const struct command *command,
                                 void (*deliver)(struct session *session, struct slice reply));

static inline bool request_is_oldest(const struct request *request)
{
    return request->session->requests.next == &request->in_session;
}

/* Frees one that was never answered. */
void request_abandon(struct request *request);

/* Each of these ends the request, whose calls must all have ended. The reply is lent, and may lie
 * in its job. */
void request_answer(struct request *request, struct slice reply);
void request_fail(struct request *request, const char *format, ...) __attribute__((format(printf, 2, 3)));
void request_answer_text(struct request *request, struct bytes text);
void request_answer_integer(struct request *request, int64_t value);

/* Asks a request that may be blocked not to wait. If it had no need to, it is answered as usual. */
void request_unblock(struct request *request, enum unblock_cause cause);

/* For a request that really was blocked. `timed_out` is its reply to a timeout. */
void request_answer_unblocked(struct request *request, enum unblock_cause cause, struct bytes timed_out);

static inline void request_answer_bytes(struct request *request, struct bytes reply)
{
    request_answer(request, slice_lend(reply));
}

static inline void request_answer_buffer(struct request *request, const struct buffer *reply)
{
    request_answer_bytes(request, buffer_bytes(reply));
}

/* A `done` that answers the call's context, a request, with whatever came. */
void request_relay(struct call *call, const struct answer *answer);

/* Keeps later requests from beginning until this one is answered. */
static inline void request_hold(struct request *request)
{
    if (!request->deliver)
        request->session->holder = request;
}

static inline void request_stop_awaiting(struct request *request)
{
    request->session->worker->awaited -= request->is_awaited;
    request->is_awaited = false;
}

/* For a request that has the session to itself and may wait without end. The owner has to look again: it
 * reads on, so as to see the client leave, and that may have happened already. */
static inline void request_may_block(struct request *request,
                                     void (*unblock)(struct request *request, enum unblock_cause cause))
{
    request->unblock = unblock;
    request->pushes_first = true;
    request_stop_awaiting(request);
    session_wake(request->session);
}

static inline void request_set_job(struct request *request, void *job,
                                   void (*release)(struct request *request))
{
    request->job = job;
    request->release = release;
}

/* Releases its job now, so that another may follow. */
void request_end_job(struct request *request);

void request_keep_text(struct request *request, const struct args *args);

/* The words of the kept text, until the next worker_reread. */
static inline struct args request_args(const struct request *request)
{
    return worker_reread(request->session->worker, request->text);
}

/* A call on the session's lane, with the request as its context. Send it with request_send. */
static inline struct call *request_call(struct request *request, enum route route, struct slice payload,
                                        call_done *done)
{
    return call_new(request->session->lane, route, payload, done, request);
}

static inline void request_send(struct request *request, struct call *call)
{
    flow_send(&request->session->flow, call);
}

#define ERROR_UNBLOCKED BYTES("-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n")
#define ERROR_SYNTAX "ERR syntax error"
#define ERROR_NOT_INTEGER "ERR value is not an integer or out of range"
#define ERROR_ARITY "ERR wrong number of arguments for '%s' command"
