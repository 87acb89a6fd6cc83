#include "session/access.h"

#include "cluster/retry.h"
#include "resp/write.h"
#include "session/dry_run.h"
#include "session/forward.h"

#define LIVENESS_PATIENCE_US (300 * US_PER_MS)

struct access_check {
    struct request *request;
    handler *then;
    const struct right *right;
    bool required;
    struct dry_run dry_run;
};

static void release_check(struct request *request)
{
    struct access_check *check = request->job;
    dry_run_cancel(&check->dry_run);
    pool_give(check, sizeof *check);
}

static struct access_check *begin_check(struct request *request, const struct args *args, handler *then)
{
    struct access_check *check = pool_take(sizeof *check);
    *check = (struct access_check){.request = request, .then = then};
    request_set_job(request, check, release_check);
    request_keep_text(request, args);
    request_hold(request);
    return check;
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

/* A hosted service has words of its own for a command that it bars, so a right to administer takes more than
 * the absence of a known refusal. A node that is busy has checked the right before it says so. */
static bool is_denial(const struct right *right, struct bytes replies)
{
    if (right->kind == PROBE_ANY_KEYS && !bytes_contain(resp_read(replies).text, "command"))
        return false;
    if (right->each_time && resp_is_error(replies) && !bytes_start_with(replies, "-BUSY "))
        return !right->objection || !bytes_start_with(replies, right->objection);
    return access_is_refusal(replies);
}

/* What the client is told of a node's refusal. It may lie in the worker's scratch buffer. */
static struct bytes word_denial(const struct access_check *check, struct bytes replies)
{
    struct resp_value reply = resp_read(replies);
    const char *name = check->request->command->name;
    if (!bytes_start_with(bytes_of(name), "proxy|") || bytes_start_with(replies, "-NOPERM") ||
        bytes_start_with(replies, "-NOAUTH"))
        return reply.whole;
    struct buffer *denial = worker_scratch(check->request->session->worker);
    resp_error(denial, "ERR '%s' is for users who may run '%s', which the nodes do not offer (%.*s)", name,
               check->right->probe, RESP_QUOTE(reply.text));
    return buffer_bytes(denial);
}

/* PING is answered while the nodes are down. It reveals nothing, so their last word holds until they are
 * back. */
static bool keeps_last_verdict(const struct right *right, const struct call *call, struct bytes failure)
{
    bool is_verdict = access_is_refusal(failure) || bytes_start_with(failure, "-WRONGPASS") ||
                      bytes_start_with(failure, "-BUSY");
    return right->kind == PROBE_LIVENESS && (!is_verdict || retry_may_get_new_password(call, failure));
}

static void conclude(const struct access_check *check, struct bytes error)
{
    if (error.length > 0 && check->required)
        request_answer_bytes(check->request, error);
    else
        proceed(check->request);
}

/* `denial` is empty for a yes. It may be the last verdict's own. */
static void take_verdict(const struct access_check *check, struct bytes denial)
{
    const struct session *session = check->request->session;
    struct verdict *verdict = identity_add_verdict(session->identity, check->right);
    struct slice kept = denial.length > 0 ? slice_keep(slice_lend(denial)) : (struct slice){0};
    slice_release(&verdict->denial);
    verdict->denial = kept;
    verdict->expires_us = session->worker->loop->now_us + (check->right->each_time ? 0 : VERDICT_US);
    conclude(check, kept.bytes);
}

static void on_probed(struct call *call, const struct answer *answer)
{
    const struct request *request = call->context;
    const struct access_check *check = request->job;
    struct bytes reply = answer->reply.bytes;
    if (answer->outcome == OUTCOME_REPLY)
        take_verdict(check, is_denial(check->right, reply) ? word_denial(check, reply) : BYTES(""));
    else if (keeps_last_verdict(check->right, call, reply))
        take_verdict(check, access_denial(request->session, check->right));
    else
        conclude(check, reply);
}

static void on_dry_run(struct dry_run *run, enum dry_run_verdict verdict, struct bytes error)
{
    const struct access_check *check = CONTAINER_OF(run, struct access_check, dry_run);
    if (verdict == DRY_RUN_UNANSWERED)
        conclude(check, error);
    else
        take_verdict(check, error);
}

static struct call *probe_call(struct request *request, const struct right *right)
{
    struct session *session = request->session;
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

static void ask(struct request *request, const struct args *args, const struct right *right, bool required,
                handler *then)
{
    struct session *session = request->session;
    struct access_check *check = begin_check(request, args, then);
    check->right = right;
    check->required = required;
    if (right->kind == PROBE_DRY_RUN) {
        check->dry_run = (struct dry_run){&session->flow, right, session->database, .done = on_dry_run};
        dry_run_start(&check->dry_run, session->identity);
    } else {
        request_send(request, probe_call(request, right));
    }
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
        ask(request, args, right, true, then);
}

void access_inquire(struct request *request, const struct args *args, const struct right *right,
                    handler *then)
{
    if (recent_verdict(request->session, right))
        then(request, args);
    else
        ask(request, args, right, false, then);
}

void access_inquire_unless_granted(struct request *request, const struct args *args,
                                   const struct right *right, handler *then)
{
    if (access_is_granted(request->session, right))
        then(request, args);
    else
        ask(request, args, right, false, then);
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
    begin_check(request, args, then);
    request_send(request, forward_question(request, args->wire, on_preflight));
}
