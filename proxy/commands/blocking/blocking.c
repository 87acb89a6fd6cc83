#include "commands/blocking/blocking.h"

#include "catalog/timeout.h"
#include "cluster/deadlines.h"
#include "cluster/link.h"
#include "commands/blocking/put_back.h"
#include "commands/blocking/stream_ends.h"
#include "resp/write.h"
#include "session/forward.h"
#include "session/identity.h"

#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#define LONGEST_UNBLOCK_PAUSE_US (50 * US_PER_MS)
#define LONGEST_TIMEOUT_US (INT64_MAX / 4)

enum {
    PATIENT_ATTEMPTS = 3 /* a call that is to stop waiting still follows its redirects */
};

/* It outlives its request while a pop is with a node, so as to put back what that brings. */
struct blocked {
    struct request *request; /* NULL once its client is gone */
    struct background_job job;
    struct identity *identity;
    struct flow flow;
    struct call *call;     /* NULL once it has been answered */
    struct popped *popped; /* likewise */
    int64_t ends_us;       /* 0: never */

    bool is_ending, hung_up;
    bool must_hang_up; /* the node will not unblock it */
    enum unblock_cause cause;
    int64_t pause_us;
    struct timer timer;
};

/* Reading the command */

const char *blocking_read_seconds(struct bytes word, int64_t *timeout_us)
{
    char text[128];
    char *end = text;
    long double seconds = bytes_to_string(word, text, sizeof text) ? strtold(text, &end) : 0;
    if (end == text || *end || isspace((unsigned char)text[0]) || isnan(seconds))
        return "ERR timeout is not a float or out of range";
    if (seconds < 0)
        return "ERR timeout is negative";
    if (seconds * 1000 > (long double)INT64_MAX)
        return "ERR timeout is out of range";
    *timeout_us = (int64_t)ceill(MIN_OF(seconds * US_PER_S, (long double)LONGEST_TIMEOUT_US));
    return NULL;
}

/* 0 also for a malformed one, which the node will refuse. */
static int64_t read_timeout_us(const struct command *command, const struct args *args)
{
    size_t at = timeout_find(command, args);
    int64_t timeout = 0;
    if (at > 0 && !timeout_is_in_milliseconds(command))
        blocking_read_seconds(args->words[at], &timeout);
    else if (at > 0 && bytes_to_int64(args->words[at], &timeout))
        timeout = MIN_OF(MAX_OF(timeout, 0), LONGEST_TIMEOUT_US / US_PER_MS) * US_PER_MS;
    return timeout;
}

/* Ending the wait */

static void free_blocked(struct blocked *blocked)
{
    flow_cancel_all(&blocked->flow, NULL);
    if (blocked->popped)
        put_back_forget(blocked->popped);
    timer_stop(blocked->identity->worker->loop, &blocked->timer);
    list_remove(&blocked->job.in_worker);
    identity_release(blocked->identity);
    pool_give(blocked, sizeof *blocked);
}

static void try_unblock(struct timer *timer);

static void unblock_later(struct blocked *blocked)
{
    timer_start(blocked->identity->worker->loop, &blocked->timer, blocked->pause_us, try_unblock);
    blocked->pause_us = MIN_OF(2 * blocked->pause_us + US_PER_MS, LONGEST_UNBLOCK_PAUSE_US);
}

/* The request to unblock travels on another link and may come too early, so it is repeated. */
static void on_unblock_answered(struct call *call, const struct answer *answer)
{
    struct blocked *blocked = call->context;
    struct bytes reply = answer->reply.bytes;
    blocked->must_hang_up = resp_is_error(reply) && !bytes_start_with(reply, "-BUSY");
    if (bytes_start_with(reply, "-NOPERM"))
        log_warning("the proxy's own user needs +client|unblock to end a blocked command safely");
    unblock_later(blocked);
}

/* Always with ERROR. That reply cannot be taken for a timeout of the command's own, and TIMEOUT crashes some
 * servers if the command is waiting for a failover's pause to end. */
static void ask_node_to_unblock(struct blocked *blocked, struct link *link)
{
    struct worker_state *worker = blocked->identity->worker;
    char command[64];
    (void)snprintf(command, sizeof command, "CLIENT UNBLOCK %" PRId64 " ERROR", link->client_id);
    struct buffer *payload = worker_scratch(worker);
    resp_command_text(payload, command);
    struct call *call = call_new(worker->own_lane, ROUTE_NODE, slice_lend(buffer_bytes(payload)),
                                 on_unblock_answered, blocked);
    call->node = link->node;
    link->spent = true; /* a late request must not hit its next user */
    flow_send(&blocked->flow, call);
}

static void answer_unblocked(struct blocked *blocked)
{
    struct request *request = blocked->request;
    request_answer_unblocked(request, blocked->cause, resp_null_array(request->session->protocol));
}

static void try_unblock(struct timer *timer)
{
    struct blocked *blocked = CONTAINER_OF(timer, struct blocked, timer);
    struct call *call = blocked->call;
    struct link *link = call->link;
    if (call_is_parked(call) && call->state != CALL_FAILED && call->attempts >= PATIENT_ATTEMPTS) {
        answer_unblocked(blocked);
    } else if (call->end_offset == 0 || link->stream.outbox.length > 0) {
        unblock_later(blocked);
    } else if (link->client_id != 0 && !blocked->must_hang_up) {
        ask_node_to_unblock(blocked, link);
    } else { /* the node sends what it has, unless an element arrives at this very moment */
        blocked->hung_up = call->is_last_try = true;
        link_hang_up(link);
    }
}

static void begin_ending(struct blocked *blocked, enum unblock_cause cause)
{
    const struct worker_state *worker = blocked->identity->worker;
    if (blocked->is_ending)
        return;
    blocked->is_ending = true;
    blocked->cause = cause;
    blocked->call->give_up_us = worker->loop->now_us + worker->config->cluster.timeout_us;
    deadlines_watch(blocked->flow.router);
    unblock_later(blocked);
}

static void unblock(struct request *request, enum unblock_cause cause)
{
    begin_ending(request->job, cause);
}

/* A call that went again because its link was lost has begun its timeout anew. */
static void end_if_resent(struct timer *timer)
{
    const struct blocked *blocked = CONTAINER_OF(timer, struct blocked, timer);
    if (blocked->call->was_parked)
        request_unblock(blocked->request, UNBLOCK_TIMEOUT);
}

static void abandon(struct background_job *job)
{
    free_blocked(CONTAINER_OF(job, struct blocked, job));
}

static void release_blocked(struct request *request)
{
    struct blocked *blocked = request->job;
    struct call *call = blocked->call;
    if (!call || call->end_offset == 0 || !call->pops) {
        free_blocked(blocked);
        return;
    }
    blocked->request = NULL;
    blocked->flow.account = NULL;
    blocked->flow.written = NULL;
    lane_charge(call->link, NULL);
    call->is_last_try = true;
    call->amend = NULL;
    blocked->job.abandon = abandon;
    blocked->job.bytes = call->payload.bytes.length;
    list_append(&blocked->identity->worker->background_jobs, &blocked->job.in_worker);
    begin_ending(blocked, UNBLOCK_LEFT);
}

/* Waiting */

static void on_answered(struct call *call, const struct answer *answer);

/* Some servers say that they have unblocked a command that was waiting for a pause to end, and run it after
 * all. A PING is answered only once that is over, so the next reply is either its own or the command's. */
static void confirm_unblocked(struct blocked *blocked, struct link *link)
{
    const struct call *command = blocked->call;
    struct call *call = call_new(link->lane, ROUTE_LINK, slice_lend(RESP_PING), on_answered, blocked);
    call->link = link;
    call->use = LINK_PRIVATE;
    call->patience = PATIENCE_BLOCKING;
    call->writes = call->keeps_link = true;
    call->pops = command->pops;
    call->give_up_us = command->give_up_us;
    blocked->call = call;
    flow_send(&blocked->flow, call);
}

/* An error is the PING's, or else says that the command did not run. */
static bool confirms_unblocked(const struct call *call, const struct answer *answer)
{
    return call->route == ROUTE_LINK && answer->outcome != OUTCOME_UNKNOWN &&
           (bytes_equal(answer->reply.bytes, BYTES("+PONG\r\n")) || resp_is_error(answer->reply.bytes));
}

static void on_answered(struct call *call, const struct answer *answer)
{
    struct blocked *blocked = call->context;
    if (answer->link && call->writes && !blocked->hung_up &&
        bytes_equal(answer->reply.bytes, ERROR_UNBLOCKED)) {
        confirm_unblocked(blocked, answer->link);
        return;
    }
    if (answer->link)
        lane_return(answer->link);
    struct slice reply = confirms_unblocked(call, answer) ? slice_lend(ERROR_UNBLOCKED) : answer->reply;
    bool was_closed =
        blocked->hung_up && !answer->link && blocked->identity->worker->loop->now_us < call->give_up_us;
    struct popped *popped = blocked->popped;
    blocked->call = NULL;
    blocked->popped = NULL;
    if (!blocked->request) {
        put_back_unless_delivered(popped, NULL, reply);
        free_blocked(blocked);
    } else if (was_closed || (blocked->is_ending && bytes_equal(reply.bytes, ERROR_UNBLOCKED))) {
        put_back_forget(popped);
        answer_unblocked(blocked);
    } else {
        put_back_unless_delivered(popped, blocked->request, reply);
    }
}

/* Whatever the error, if the call goes again it must wait only for the time that is left. */
static enum remedy shorten_timeout(struct call *call, struct bytes error)
{
    (void)error;
    const struct blocked *blocked = call->context;
    const struct command *command = blocked->request->command;
    struct worker_state *worker = blocked->identity->worker;
    if (blocked->ends_us == 0)
        return REMEDY_NONE;
    int64_t left_ms = MAX_OF((blocked->ends_us - worker->loop->now_us) / US_PER_MS + 1, 2);
    char left[32];
    if (timeout_is_in_milliseconds(command))
        (void)snprintf(left, sizeof left, "%" PRId64, left_ms);
    else
        (void)snprintf(left, sizeof left, "%" PRId64 ".%03" PRId64, left_ms / 1000, left_ms % 1000);

    struct args args = worker_reread(worker, call->payload);
    size_t at = timeout_find(command, &args);
    struct buffer *shortened = worker_scratch(worker);
    resp_array(shortened, args.count);
    for (size_t i = 0; i < args.count; i++)
        resp_bulk(shortened, i == at ? bytes_of(left) : args.words[i]);
    call_replace_payload(call, buffer_bytes(shortened));
    if (!blocked->is_ending)
        call->give_up_us =
            MAX_OF(blocked->ends_us, worker->loop->now_us) + worker->config->cluster.timeout_us;
    return REMEDY_NONE;
}

static void send_command(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct worker_state *worker = session->worker;
    const struct command *command = request->command;
    int64_t timeout_us = read_timeout_us(command, args);
    enum pop_kind kind = pop_form_read(command, args).kind;
    struct key_summary keys = keys_summarise(&command->keys, args->words, args->count);
    struct blocked *blocked = pool_take(sizeof *blocked);
    *blocked = (struct blocked){
        .request = request,
        .identity = identity_retain(session->identity),
        .popped = put_back_expect(session, kind, keys.slot),
        .ends_us = timeout_us > 0 ? request->started_us + timeout_us : 0,
    };
    flow_init(&blocked->flow, &worker->router);
    blocked->flow.account = &session->links;
    blocked->flow.written = &session->written;
    request_set_job(request, blocked, release_blocked);
    request_keep_text(request, args);
    request_may_block(request, unblock);

    /* A pop may outlast its session, and so a tracking client's lane. */
    struct lane *lane = kind == POP_NONE ? session->lane : session_shared_lane(session);
    struct call *call =
        call_new(lane, keys.count > 0 ? ROUTE_SLOT : ROUTE_ANY, args->wire, on_answered, blocked);
    call->slot = keys.slot;
    call->use = LINK_PRIVATE;
    call->patience = PATIENCE_BLOCKING;
    call->writes = !command->reads_only;
    call->pops = kind != POP_NONE;
    call->keeps_link = true;
    forward_apply_traits(call, command->traits);
    call->amend = shorten_timeout;
    if (timeout_us > 0)
        call->give_up_us = blocked->ends_us + worker->config->cluster.timeout_us;
    if (timeout_us > 0 && command->reads_only)
        timer_start(worker->loop, &blocked->timer, timeout_us, end_if_resent);
    blocked->call = call;
    flow_send(&blocked->flow, call);
}

void blocking_run(struct request *request, const struct args *args)
{
    if (strcmp(request->command->name, "xread") == 0)
        stream_ends_resolve(request, args, send_command);
    else
        send_command(request, args);
}
