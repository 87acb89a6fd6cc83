#include "cluster/greeting.h"

#include "resp/value.h"
#include "resp/write.h"

/* In the order in which they are sent. The proxy's own user asks the questions, so clients need no right to
 * them. */
enum step {
    STEP_PROXY = 1 << 0,
    STEP_NODE_ID = 1 << 1,
    STEP_PROCESS = 1 << 2,
    STEP_CLIENT_ID = 1 << 3,
    STEP_READONLY = 1 << 4,
    STEP_REPLICATION = 1 << 5,
    STEP_USER = 1 << 6,
    STEP_PROTOCOL = 1 << 7,
    STEP_SETUP = 1 << 8,
};

bool greeting_sign_in_proxy(const struct config *config, struct buffer *out)
{
    if (!config->cluster.password[0])
        return false;
    const char *user = config->cluster.user[0] ? config->cluster.user : "default";
    resp_command(out, (struct bytes[]){BYTES("AUTH"), bytes_of(user), bytes_of(config->cluster.password)}, 3);
    return true;
}

static void ask(struct link *link, enum step step, struct buffer *out, const char *command)
{
    link->greeting_steps |= step;
    resp_command_text(out, command);
}

static void tell(struct link *link, enum step step, struct buffer *out, struct bytes command)
{
    link->greeting_steps |= step;
    buffer_append(out, command);
}

void greeting_write(struct link *link, struct buffer *out)
{
    const struct lane *lane = link->lane;
    bool signed_in = greeting_sign_in_proxy(link->router->config, out);
    link->greeting_steps = signed_in ? STEP_PROXY : 0;
    ask(link, STEP_NODE_ID, out, "CLUSTER MYID");
    if (link->use == LINK_PRIVATE)
        ask(link, STEP_CLIENT_ID, out, "CLIENT ID");
    else
        ask(link, STEP_PROCESS, out, "INFO server");
    if (link->use == LINK_REPLICA) {
        ask(link, STEP_READONLY, out, "READONLY");
        ask(link, STEP_REPLICATION, out, "INFO replication");
    }

    /* A default user without a password takes any password, and one that has a password refuses this one. */
    if (lane->user == LANE_ANONYMOUS && signed_in)
        tell(link, STEP_USER, out, BYTES("*3\r\n$4\r\nAUTH\r\n$7\r\ndefault\r\n$0\r\n\r\n"));
    if (lane->user == LANE_CLIENT)
        tell(link, STEP_USER, out, lane->sign_in);
    if (lane->protocol == 3)
        ask(link, STEP_PROTOCOL, out, "HELLO 3");
    if (lane->setup.length > 0)
        tell(link, STEP_SETUP, out, lane->setup);
}

static enum greeting_verdict fail(struct buffer *cause, const char *phrase, struct bytes detail)
{
    buffer_printf(cause, "%s%.*s", phrase, RESP_QUOTE(detail));
    return GREETING_FAILED;
}

/* A node that may not, or just now cannot, say who it is still has to be reachable: SCRIPT KILL needs a busy
 * one. */
static enum greeting_verdict check_node_id(const struct link *link, struct resp_value reply,
                                           struct buffer *cause)
{
    const char *expected = link->node->endpoint.id;
    if (resp_is_error(reply.whole)) {
        bool excused = bytes_start_with(reply.text, "NOPERM") || bytes_start_with(reply.text, "NOAUTH") ||
                       bytes_start_with(reply.text, "BUSY");
        return excused ? GREETING_FINE : fail(cause, "it answered ", reply.text);
    }
    if (expected[0] && !bytes_equal(reply.text, bytes_of(expected)))
        return fail(cause, "another node answers at its address: ", reply.text);
    return GREETING_FINE;
}

static enum greeting_verdict check_accepted(const struct link *link, enum step step, struct resp_value reply,
                                            struct buffer *cause)
{
    if (!resp_is_error(reply.whole))
        return GREETING_FINE;
    if (!bytes_start_with(reply.text, "WRONGPASS") && !bytes_start_with(reply.text, "NO") &&
        step != STEP_SETUP)
        return fail(cause, "it answered ", reply.text);
    if (step == STEP_PROXY)
        resp_error(cause, "ERR node %s refused the proxy's own user; check user and password in [cluster]",
                   link->node->name);
    else if (step == STEP_USER && link->lane->user == LANE_ANONYMOUS)
        resp_error(cause, "NOAUTH Authentication required.");
    else
        buffer_append(cause, reply.whole);
    return GREETING_REFUSED;
}

enum greeting_verdict greeting_read(struct link *link, struct bytes reply, struct buffer *cause)
{
    enum step step = (enum step)(link->greeting_steps & -link->greeting_steps);
    link->greeting_steps &= ~(unsigned)step;
    struct resp_value value = resp_read(reply);
    switch (step) {
    case STEP_PROXY: /* a client's link can do without it, and so outlasts a change of the proxy's password */
        return link->lane->user == LANE_PROXY ? check_accepted(link, step, value, cause) : GREETING_FINE;
    case STEP_NODE_ID:
        return check_node_id(link, value, cause);
    case STEP_PROCESS: {
        struct bytes run_id = resp_info_field(value.text, "run_id");
        link->process = run_id.length > 0 ? bytes_hash(run_id, 0) : 0;
        return GREETING_FINE;
    }
    case STEP_CLIENT_ID:
        link->client_id = value.number;
        return GREETING_FINE;
    case STEP_READONLY: /* if it is refused, the replica redirects to its primary */
        return GREETING_FINE;
    case STEP_REPLICATION: /* until its first copy is complete, it would answer that keys do not exist */
        return bytes_is(resp_info_field(value.text, "master_link_down_since_seconds"), "-1")
                   ? fail(cause, "it has yet to copy its primary", BYTES(""))
                   : GREETING_FINE;
    default:
        return check_accepted(link, step, value, cause);
    }
}
