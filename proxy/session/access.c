#include "session/access.h"

#include "resp/write.h"
#include "session/forward.h"
#include "session/identity.h"

#define LIVENESS_PATIENCE_US (300 * US_PER_MS)

struct access_check {
    handler *then;
    const struct right *right;
    bool required;
};

static void release_check(struct request *request)
{
    pool_give(request->job, sizeof(struct access_check));
}

static void begin_check(struct request *request, const struct args *args, struct access_check check,
                        struct call *call)
{
    struct access_check *job = pool_take(sizeof *job);
    *job = check;
    request_set_job(request, job, release_check);
    request_keep_text(request, args);
    request_hold(request);
    request_send(request, call);
}

static void proceed(struct request *request)
{
    handler *then = ((struct access_check *)request->job)->then;
    request_end_job(request);
    struct args args = request_args(request);
    then(request, &args);
}

bool access_is_refusal(struct bytes reply)
{
    return bytes_start_with(reply, "-NOPERM") || bytes_start_with(reply, "-NOAUTH") ||
           bytes_start_with(reply, "-ERR unknown command") ||
           bytes_start_with(reply, "-ERR unknown subcommand");
}

/* The refusal in a probe's reply, or nothing. It may lie in the worker's scratch buffer. */
static struct bytes find_denial(struct worker_state *worker, const struct right *right, struct bytes replies)
{
    struct resp_value reply = resp_read(replies);
    if (right->kind == PROBE_ANY_KEYS && !bytes_contain(reply.text, "command"))
        return BYTES("");
    if (right->kind != PROBE_DRY_RUN)
        return access_is_refusal(reply.whole) ? reply.whole : BYTES("");
    struct buffer *denial = worker_scratch(worker);
    struct bytes words = bytes_of(right->probe);
    struct bytes name = bytes_split(&words, ' ');
    if (resp_is_error(reply.whole))
        resp_error(denial, "ERR %.*s needs the proxy's own user to run ACL DRYRUN%s (%.*s)", RESP_QUOTE(name),
                   bytes_is(name, "keys") ? "; use SCAN" : "", RESP_QUOTE(reply.text));
    else if (access_dry_run_denies(reply.whole))
        resp_error(denial, "NOPERM this user has no permissions to run the '%s' command",
                   catalog_find(worker->catalog, &name, 1)->name);
    return buffer_bytes(denial);
}

/* PING is answered while the nodes are down. It reveals nothing, so their last word holds until they are
 * back. */
static bool keeps_last_verdict(const struct right *right, struct bytes failure)
{
    return right->kind == PROBE_LIVENESS && !access_is_refusal(failure) &&
           !bytes_start_with(failure, "-WRONGPASS") && !bytes_start_with(failure, "-BUSY");
}

static void on_probed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct worker_state *worker = request->session->worker;
    const struct access_check *check = request->job;
    struct verdict *verdict = identity_add_verdict(request->session->identity, check->right);
    if (answer->outcome == OUTCOME_REPLY) {
        struct bytes denial = find_denial(worker, check->right, answer->reply.bytes);
        slice_release(&verdict->denial);
        if (denial.length > 0)
            verdict->denial = slice_keep(slice_lend(denial));
    } else if (!keeps_last_verdict(check->right, answer->reply.bytes)) {
        if (check->required)
            request_answer(request, answer->reply);
        else
            proceed(request);
        return;
    }
    verdict->expires_us = worker->loop->now_us + (check->right->each_time ? 0 : VERDICT_US);
    if (verdict->denial.block && check->required)
        request_answer(request, verdict->denial);
    else
        proceed(request);
}

struct call *access_dry_run(const struct session *session, int32_t database, const struct right *right,
                            call_done *done, void *context)
{
    struct bytes argument = bytes_of(right->probe);
    struct bytes name = bytes_split(&argument, ' ');
    struct bytes words[] = {BYTES("ACL"), BYTES("DRYRUN"), bytes_of(session->identity->name), name, argument};
    struct buffer *probe = worker_scratch(session->worker);
    resp_command(probe, words, COUNT_OF(words) - (argument.length == 0));
    struct call *call = call_new(identity_lane(session->worker->own, database_in_resp2(database)), ROUTE_ANY,
                                 slice_lend(buffer_bytes(probe)), done, context);
    call->patience = PATIENCE_HEDGED;
    return call;
}

bool access_dry_run_denies(struct bytes reply)
{
    return !resp_is_error(reply) && !bytes_is(resp_read(reply).text, "OK");
}

static struct call *probe_call(struct request *request, const struct right *right)
{
    struct session *session = request->session;
    if (right->kind == PROBE_DRY_RUN)
        return access_dry_run(session, session->database, right, on_probed, request);
    struct buffer *probe = worker_scratch(session->worker);
    resp_command_text(probe, right->probe);
    if (right->closing)
        resp_command_text(probe, right->closing);
    struct call *call = forward_question(request, slice_lend(buffer_bytes(probe)), on_probed);
    call->lane = session_plain_lane(session);
    call->replies += right->closing != NULL;
    if (right->kind == PROBE_LIVENESS) {
        const struct worker_state *worker = session->worker;
        call->patience = PATIENCE_BRIEF;
        call->deadline_us =
            worker->loop->now_us + MIN_OF(LIVENESS_PATIENCE_US, worker->config->cluster.timeout_us);
    }
    return call;
}

static const struct verdict *recent_verdict(const struct session *session, const struct right *right)
{
    const struct verdict *verdict = identity_find_verdict(session->identity, right);
    return verdict && verdict->expires_us > session->worker->loop->now_us ? verdict : NULL;
}

bool access_is_granted(const struct session *session, const struct right *right)
{
    const struct verdict *verdict = recent_verdict(session, right);
    return !right || (verdict && !verdict->denial.block);
}

struct bytes access_denial(const struct session *session, const struct right *right)
{
    const struct verdict *verdict = identity_find_verdict(session->identity, right);
    return verdict ? verdict->denial.bytes : BYTES("");
}

/* A refusal is asked about afresh, so that a new right holds at once and the node logs each attempt. */
void access_require(struct request *request, const struct args *args, const struct right *right,
                    handler *then)
{
    if (access_is_granted(request->session, right))
        then(request, args);
    else
        begin_check(request, args, (struct access_check){then, right, true}, probe_call(request, right));
}

void access_inquire(struct request *request, const struct args *args, const struct right *right,
                    handler *then)
{
    if (recent_verdict(request->session, right))
        then(request, args);
    else
        begin_check(request, args, (struct access_check){then, right, false}, probe_call(request, right));
}

void access_inquire_unless_granted(struct request *request, const struct args *args,
                                   const struct right *right, handler *then)
{
    if (access_is_granted(request->session, right))
        then(request, args);
    else
        begin_check(request, args, (struct access_check){then, right, false}, probe_call(request, right));
}

static void on_preflight(struct call *call, const struct answer *answer)
{
    if (bytes_start_with(answer->reply.bytes, "-CROSSSLOT"))
        proceed(call->context);
    else
        request_answer(call->context, answer->reply);
}

void access_preflight(struct request *request, const struct args *args, handler *then)
{
    struct call *call = forward_question(request, args->wire, on_preflight);
    begin_check(request, args, (struct access_check){.then = then}, call);
}
