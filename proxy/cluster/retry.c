#include "cluster/retry.h"

#include "base/log.h"
#include "cluster/flow.h"
#include "cluster/handshake.h"
#include "cluster/link.h"
#include "cluster/redirect.h"
#include "resp/write.h"

#include <inttypes.h>

enum {
    NEW_PASSWORD_ATTEMPTS = 32 /* with their pauses, a second or two */
};

/* `error` is for the client, should this have been the last try. `cause` is for the log. */
static void park(struct call *call, enum call_state state, struct bytes error, struct bytes cause)
{
    flow_park(call, state, error);
    flow_log(call, call->state == CALL_FAILED ? "fails" : "will be sent again", cause);
}

/* All of a node's error that may be logged, since the rest can quote a command. */
static struct bytes code_of(struct bytes error)
{
    struct bytes text = resp_read(error).text;
    return bytes_split(&text, ' ');
}

/* For an error in the proxy's own words. Without a `cause`, the log gets those. */
__attribute__((format(printf, 4, 5))) static void park_with(struct call *call, enum call_state state,
                                                            const char *cause, const char *format, ...)
{
    struct buffer error = {0};
    va_list arguments;
    va_start(arguments, format);
    resp_verror(&error, format, arguments);
    va_end(arguments);
    park(call, state, buffer_bytes(&error), cause ? bytes_of(cause) : resp_read(buffer_bytes(&error)).text);
    buffer_free(&error);
}

/* Returns the words that tell a client what became of the call. */
static const char *judge(struct call *call, bool sent)
{
    if (!call->writes)
        return "";
    if (!sent)
        return "; the command was not run";
    call->outcome = OUTCOME_UNKNOWN;
    call->flow->router->counters.unknown_outcomes++;
    flow_mark_overtaken(call);
    return "; the write may have been applied";
}

static void forget_redirect(struct call *call)
{
    call->is_asking = false;
    if (call->use == LINK_REPLICA)
        call->use = LINK_SHARED;
    if (call->route == ROUTE_SLOT)
        call_set_node(call, NULL);
}

void retry_note_interrupted(struct call *call, const struct node *node, bool sent, const char *cause)
{
    const char *fate = judge(call, sent);
    call->is_last_try |= sent && call->runs_once;
    forget_redirect(call);
    park_with(call, CALL_WAITING, NULL, "ERR node %s %s (%s)%s", node->name,
              sent ? "was lost before it answered" : "is unreachable", cause, fate);
}

void retry_note_timeout(struct call *call, const struct node *node, bool sent)
{
    struct router *router = call->flow->router;
    int64_t timeout_ms = router->config->cluster.timeout_us / US_PER_MS;
    bool whole_seconds = timeout_ms % 1000 == 0;
    const char *fate = judge(call, sent);
    router->counters.timeouts += call->patience != PATIENCE_BRIEF;
    park_with(call, CALL_FAILED, NULL, "ERR node %s did not answer in %" PRId64 "%s%s", node->name,
              whole_seconds ? timeout_ms / 1000 : timeout_ms, whole_seconds ? "s" : "ms", fate);
}

void retry_note_unreadable(struct call *call, const struct node *node, const char *cause)
{
    const char *fate = judge(call, true);
    call->outcome = OUTCOME_UNKNOWN;
    park_with(call, CALL_FAILED, NULL, "ERR node %s answered, but %s%s", node->name, cause, fate);
}

static bool insists(const struct call *call, struct bytes error)
{
    return call->patience == PATIENCE_INSISTENT &&
           (bytes_start_with(error, "-OOM") || bytes_start_with(error, "-BUSY") ||
            bytes_start_with(error, "-NOREPLICAS") || bytes_start_with(error, "-MISCONF"));
}

bool retry_may_get_new_password(const struct call *call, struct bytes error)
{
    const struct config *config = call->flow->router->config;
    if (call->lane->user == LANE_PROXY)
        return config->cluster.password_file[0] && bytes_contain(error, OWN_USER_REFUSED);
    return config->proxy.anonymous_password_file[0] && bytes_start_with(error, "-" ERROR_ANONYMOUS_USER);
}

void retry_note_refusal(struct call *call, struct bytes error)
{
    bool awaits_password = call->attempts < NEW_PASSWORD_ATTEMPTS && retry_may_get_new_password(call, error);
    if (awaits_password)
        router_doubt(call->flow->router); /* which has the files read again too */
    park(call, awaits_password || insists(call, error) ? CALL_WAITING : CALL_FAILED, error, code_of(error));
}

void retry_note_unsent(struct call *call, struct node *node)
{
    const struct flow *flow = call->flow;
    struct router *router = flow->router;
    if (!node) {
        router_doubt(router);
        park_with(call, CALL_WAITING, NULL, "CLUSTERDOWN Hash slot not served");
    } else if (router_is_backing_off(router, node, call->use == LINK_PRIVATE)) {
        router_doubt(router);
        retry_note_interrupted(call, node, false, node->last_failure);
    } else {
        /* The parts of one request take turns with the links that their client may have. */
        bool takes_turns =
            call->use == LINK_PRIVATE && flow->account && flow->account->held > 0 && flow->order.count > 1;
        park_with(call, takes_turns || call->patience == PATIENCE_INSISTENT ? CALL_WAITING : CALL_FAILED,
                  NULL, ERROR_PRIVATE_LINKS);
    }
}

/* Of several replies, as for a transaction, the first error counts, provided that the last shows that nothing
 * ran. */
static struct bytes find_refusal(const struct call *call, struct bytes replies)
{
    if (call->replies == 1)
        return replies;
    struct bytes first = BYTES("");
    struct bytes last = first;
    while (replies.length > 0) {
        last = resp_next(&replies).whole;
        if (first.length == 0 && resp_is_error(last))
            first = last;
    }
    return resp_is_error(last) ? first : BYTES("");
}

/* A script can answer with the words of a redirect, so it is followed only to another node of the topology:
 * a link elsewhere would carry passwords there. A true one means that the topology is about to change. */
static void await_topology(struct call *call, const struct link *link, const struct address *target)
{
    struct router *router = call->flow->router;
    char name[ADDRESS_TEXT_SIZE];
    forget_redirect(call);
    park_with(call, router_owner(router, call->slot) == link->node ? CALL_ASTRAY : CALL_WAITING,
              "it was redirected, but to no other node of the topology",
              "ERR node %s sent the command on to %s, which is no other node of the cluster",
              link->node->name, address_format(target, name));
}

static void follow(struct call *call, const struct link *link, struct redirect *redirect)
{
    struct router *router = call->flow->router;
    if (!redirect->address.host[0])
        memcpy(redirect->address.host, link->node->endpoint.address.host, HOST_SIZE);
    struct node *node = router_listed_at(router, &redirect->address);
    if (!node || node == link->node) {
        await_topology(call, link, &redirect->address);
        return;
    }
    bool asked = redirect->kind == REDIRECT_ASK;
    /* An importing node sends a call back to the source only if ASKING was refused or the move given up. */
    if (asked || !call->is_asking || node != router_owner(router, call->slot))
        router_redirect(router, call->slot, node, asked);
    forget_redirect(call);
    if (asked) {
        call_set_node(call, node);
        call->is_asking = true;
    }
    log_debug("node %s redirects slot %u to node %s with %s", link->node->name, call->slot, node->name,
              asked ? "ASK" : "MOVED");
    park_with(call, CALL_WAITING, "it was redirected",
              "TRYAGAIN slot %u is still moving; the command was not run", call->slot);
}

bool retry_if_turned_back(struct call *call, const struct link *link, struct bytes replies)
{
    struct bytes error = find_refusal(call, replies);
    if (error.length == 0)
        return false;
    struct redirect redirect;
    redirect_parse(error, &redirect);
    enum remedy remedy = call->amend ? flow_amend(call, error) : REMEDY_NONE;
    if (redirect.kind == REDIRECT_MOVED || redirect.kind == REDIRECT_ASK) {
        if (call->route != ROUTE_SLOT || redirect.slot != call->slot)
            return false;
        follow(call, link, &redirect);
        return true;
    }
    if (redirect.kind == REDIRECT_NONE && remedy == REMEDY_NONE && !insists(call, error))
        return false;
    if (redirect.kind == REDIRECT_HALF_MOVED && call->route == ROUTE_SLOT)
        router_mark_open(call->flow->router, call->slot);
    if (redirect.kind == REDIRECT_LATER)
        router_doubt(call->flow->router);
    forget_redirect(call);
    /* A refusal that redirect_parse knows is in fixed words. Any other error may be a script's own. */
    struct bytes cause = redirect.kind != REDIRECT_NONE ? resp_read(error).text
                         : remedy != REMEDY_NONE        ? BYTES("its node lacks a script or a function")
                                                        : code_of(error);
    if (remedy == REMEDY_MADE) {
        call->attempts = 0; /* it has found its node, so there is no cause to pause or lose patience */
        error = BYTES("-TRYAGAIN time ran out before the command could be sent again; it was not run\r\n");
    }
    park(call, remedy == REMEDY_PENDING ? CALL_HELD : CALL_WAITING, error, cause);
    return true;
}
