#include "session/access.h"

#include "session/forward.h"
#include "session/identity.h"
#include "resp/write.h"

#define BRIEFLY US_PER_S
#define NOT_KEPT 0
#define PING_PATIENCE_US (300 * US_PER_MS)

/* A form of each command that has no effect, sent as the client's user. A node checks rights before it reads
 * arguments, so any reply but a refusal grants the right. Two spaces stand around an empty word. */
static const struct {
    const char *command, *closing;
    int64_t kept_us;
} probes[RIGHT_COUNT] = {
    [RIGHT_PING] = {"PING", NULL, BRIEFLY},
    [RIGHT_ECHO] = {"ECHO x", NULL, BRIEFLY},
    [RIGHT_TIME] = {"TIME", NULL, BRIEFLY},
    [RIGHT_SELECT] = {"SELECT 0", NULL, BRIEFLY},
    [RIGHT_ROLE] = {"ROLE", NULL, BRIEFLY},
    [RIGHT_MULTI] = {"MULTI", "EXEC", BRIEFLY}, /* even a refused EXEC ends the transaction */
    [RIGHT_UNWATCH] = {"UNWATCH", NULL, BRIEFLY},
    [RIGHT_WAIT] = {"WAIT 0 0", NULL, BRIEFLY},
    [RIGHT_INFO] = {"INFO none", NULL, NOT_KEPT},
    [RIGHT_SCAN] = {"SCAN 0 COUNT 1", NULL, BRIEFLY},
    [RIGHT_KEYS] = {NULL, NULL, NOT_KEPT}, /* it has no cheap form, so the proxy's user asks ACL DRYRUN */
    [RIGHT_EXISTS] = {"EXISTS  x", NULL, BRIEFLY},        /* the command, whatever the keys */
    [RIGHT_WRITE_ANY_KEY] = {"MSET  x x", NULL, BRIEFLY}, /* only ~* covers the empty key */
    [RIGHT_EVAL] = {"EVAL x -1", NULL, BRIEFLY},
    [RIGHT_EVAL_RO] = {"EVAL_RO x -1", NULL, BRIEFLY},
    [RIGHT_CLIENT_ID] = {"CLIENT ID", NULL, BRIEFLY},
    [RIGHT_CLIENT_GETNAME] = {"CLIENT GETNAME", NULL, BRIEFLY},
    [RIGHT_CLIENT_SETNAME] = {"CLIENT SETNAME respan", NULL, BRIEFLY},
    [RIGHT_CLIENT_INFO] = {"CLIENT INFO", NULL, BRIEFLY},
    [RIGHT_CLIENT_LIST] = {"CLIENT LIST TYPE master", NULL, NOT_KEPT},
    [RIGHT_CLIENT_KILL] = {"CLIENT KILL ID 9223372036854775807", NULL, NOT_KEPT},
    [RIGHT_CLIENT_UNBLOCK] = {"CLIENT UNBLOCK 0", NULL, NOT_KEPT},
    [RIGHT_CLIENT_REPLY] = {"CLIENT REPLY ON", NULL, BRIEFLY},
    [RIGHT_CLIENT_NO_EVICT] = {"CLIENT NO-EVICT OFF", NULL, NOT_KEPT},
    [RIGHT_CLIENT_CACHING] = {"CLIENT CACHING x", NULL, BRIEFLY},
    [RIGHT_CLIENT_TRACKING] = {"CLIENT TRACKING OFF", NULL, BRIEFLY},
    [RIGHT_CLIENT_TRACKINGINFO] = {"CLIENT TRACKINGINFO", NULL, BRIEFLY},
    [RIGHT_CLIENT_GETREDIR] = {"CLIENT GETREDIR", NULL, BRIEFLY},
    [RIGHT_CLUSTER_KEYSLOT] = {"CLUSTER KEYSLOT x", NULL, BRIEFLY},
    [RIGHT_CLUSTER_NODES] = {"CLUSTER NODES", NULL, NOT_KEPT},
    [RIGHT_CONFIG_GET] = {"CONFIG GET port", NULL, NOT_KEPT},
    [RIGHT_CONFIG_SET] = {"CONFIG SET no-such-option x", NULL, NOT_KEPT},
};

struct inquiry {
    handler *then;
    enum right right;
    bool required;
};

static void release_inquiry(struct request *request)
{
    pool_give(request->job, sizeof(struct inquiry));
}

static void begin_inquiry(struct request *request, const struct args *args, struct inquiry inquiry,
                          struct call *call)
{
    struct inquiry *job = pool_take(sizeof *job);
    *job = inquiry;
    request_set_job(request, job, release_inquiry);
    request_keep_text(request, args);
    request_hold(request);
    request_send(request, call);
}

static void proceed(struct request *request)
{
    handler *then = ((struct inquiry *)request->job)->then;
    request_end_job(request);
    struct args args = request_args(request);
    then(request, &args);
}

static bool is_refusal(struct bytes reply)
{
    return bytes_start_with(reply, "-NOPERM") || bytes_start_with(reply, "-NOAUTH") ||
           bytes_start_with(reply, "-ERR unknown command") ||
           bytes_start_with(reply, "-ERR unknown subcommand");
}

/* The refusal in a probe's reply, or nothing. It may lie in the service's scratch buffer. */
static struct bytes find_denial(struct service *service, enum right right, struct bytes replies)
{
    struct resp_value reply = resp_read(replies);
    if (right == RIGHT_EXISTS && !bytes_contain(reply.text, "command"))
        return BYTES("");
    if (right != RIGHT_KEYS)
        return is_refusal(reply.whole) ? reply.whole : BYTES("");
    struct buffer *denial = service_scratch(service);
    if (resp_is_error(reply.whole))
        resp_error(denial, "ERR KEYS needs the proxy's own user to run ACL DRYRUN; use SCAN (%.*s)",
                   RESP_QUOTE(reply.text));
    else if (!bytes_is(reply.text, "OK"))
        resp_error(denial, "NOPERM this user has no permissions to run the 'keys' command");
    return buffer_bytes(denial);
}

/* PING is answered while the nodes are down. It reveals nothing, so their last word holds until they are
 * back. */
static bool keeps_last_verdict(enum right right, struct bytes failure)
{
    return right == RIGHT_PING && !is_refusal(failure) && !bytes_start_with(failure, "-WRONGPASS") &&
           !bytes_start_with(failure, "-BUSY");
}

static void on_probed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct service *service = request->session->service;
    const struct inquiry *inquiry = request->job;
    struct verdict *verdict = &request->session->identity->verdicts[inquiry->right];
    if (answer->outcome == OUTCOME_REPLY) {
        struct bytes denial = find_denial(service, inquiry->right, answer->reply.bytes);
        slice_release(&verdict->denial);
        if (denial.length > 0)
            verdict->denial = slice_keep(slice_lend(denial));
    } else if (!keeps_last_verdict(inquiry->right, answer->reply.bytes)) {
        if (inquiry->required)
            request_answer(request, answer->reply);
        else
            proceed(request);
        return;
    }
    verdict->expires_us = service->loop->now_us + probes[inquiry->right].kept_us;
    if (verdict->denial.block && inquiry->required)
        request_answer(request, verdict->denial);
    else
        proceed(request);
}

static struct call *probe_call(struct request *request, enum right right)
{
    struct session *session = request->session;
    struct buffer *probe = service_scratch(session->service);
    if (right == RIGHT_KEYS) {
        struct bytes user = bytes_of(session->identity->name);
        resp_command(probe, (struct bytes[]){BYTES("ACL"), BYTES("DRYRUN"), user, BYTES("KEYS"), BYTES("*")},
                     5);
    } else {
        resp_command_text(probe, probes[right].command);
    }
    if (probes[right].closing)
        resp_command_text(probe, probes[right].closing);
    struct call *call = forward_question(request, slice_lend(buffer_bytes(probe)), on_probed);
    call->lane = right == RIGHT_KEYS ? &session->service->own_lane
                                     : identity_lane(session->identity, session->protocol);
    call->replies += probes[right].closing != NULL;
    if (right == RIGHT_PING) {
        const struct service *service = session->service;
        call->flags |= CALL_BRIEF;
        call->deadline_us =
            service->loop->now_us + MIN_OF(PING_PATIENCE_US, service->config->cluster.timeout_us);
    }
    return call;
}

static const struct verdict *recent_verdict(const struct session *session, enum right right)
{
    const struct verdict *verdict = &session->identity->verdicts[right];
    return verdict->expires_us > session->service->loop->now_us ? verdict : NULL;
}

bool access_is_granted(const struct session *session, enum right right)
{
    const struct verdict *verdict = recent_verdict(session, right);
    return right == RIGHT_NONE || (verdict && !verdict->denial.block);
}

struct bytes access_denial(const struct session *session, enum right right)
{
    return session->identity->verdicts[right].denial.bytes;
}

/* A refusal is asked about afresh, so that a new right holds at once and the node logs each attempt. */
void access_require(struct request *request, const struct args *args, enum right right, handler *then)
{
    if (access_is_granted(request->session, right))
        then(request, args);
    else
        begin_inquiry(request, args, (struct inquiry){then, right, true}, probe_call(request, right));
}

void access_inquire(struct request *request, const struct args *args, enum right right, handler *then)
{
    if (recent_verdict(request->session, right))
        then(request, args);
    else
        begin_inquiry(request, args, (struct inquiry){then, right, false}, probe_call(request, right));
}

void access_inquire_unless_granted(struct request *request, const struct args *args, enum right right,
                                   handler *then)
{
    if (access_is_granted(request->session, right))
        then(request, args);
    else
        begin_inquiry(request, args, (struct inquiry){then, right, false}, probe_call(request, right));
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
    begin_inquiry(request, args, (struct inquiry){.then = then}, call);
}
