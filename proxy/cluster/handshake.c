#include "cluster/handshake.h"

#include "resp/value.h"
#include "resp/write.h"

/* In the order in which they are sent. The proxy's own user asks the first questions, so clients need no
 * right to them, and a client's password goes only to a node that has said who it is. */
enum step {
    STEP_PROXY = 1 << 0,
    STEP_NODE_ID = 1 << 1,
    STEP_PROCESS = 1 << 2,
    STEP_READONLY = 1 << 3,
    STEP_USER = 1 << 4,
    STEP_HELLO = 1 << 5, /* it also tells the link's id, needs no right, and is answered by a busy node */
    STEP_ECHO = 1 << 6,  /* whether the user may run the cheaper kind of fence */
    STEP_SELECT = 1 << 7,
    STEP_NO_TOUCH = 1 << 8,
    STEP_SETUP = 1 << 9,
};

enum {
    STEPS_OF_CLIENT = STEP_SELECT | STEP_NO_TOUCH | STEP_SETUP /* any error to these is for it to hear */
};

static enum step first_of(unsigned steps)
{
    return (enum step)(steps & -steps);
}

bool handshake_sign_in_proxy(const struct config *config, struct buffer *out)
{
    if (!config->cluster.password[0])
        return false;
    const char *user = config->cluster.user[0] ? config->cluster.user : "default";
    resp_command(out, (struct bytes[]){BYTES("AUTH"), bytes_of(user), bytes_of(config->cluster.password)}, 3);
    return true;
}

void handshake_write_select(int32_t database, struct buffer *out)
{
    resp_array(out, 2);
    resp_bulk_text(out, "SELECT");
    resp_bulk_number(out, (uint64_t)database);
}

void handshake_plan(struct link *link)
{
    const struct lane *lane = link->lane;
    bool signs_in = link->router->config->cluster.password[0];
    bool for_client = lane_serves_clients(lane);
    link->unsent_steps =
        STEP_NODE_ID | STEP_PROCESS | (signs_in ? STEP_PROXY : 0) |
        (link->use == LINK_REPLICA ? STEP_READONLY : 0) |
        (lane_has_password(lane) || (for_client && signs_in) ? STEP_USER : 0) |
        (lane->options.protocol == 3 || (for_client && link->use == LINK_PRIVATE) ? STEP_HELLO : 0) |
        (for_client ? STEP_ECHO : 0) | (lane->options.database > 0 ? STEP_SELECT : 0) |
        (lane->options.no_touch ? STEP_NO_TOUCH : 0) | (lane->setup.length > 0 ? STEP_SETUP : 0);
}

static void write_step(const struct link *link, enum step step, struct buffer *out)
{
    const struct lane *lane = link->lane;
    switch (step) {
    case STEP_PROXY:
        handshake_sign_in_proxy(link->router->config, out);
        break;
    case STEP_NODE_ID:
        resp_command_text(out, "CLUSTER MYID");
        break;
    case STEP_PROCESS:
        resp_command_text(out, INFO_OF_PROCESS " persistence");
        break;
    case STEP_READONLY:
        resp_command_text(out, "READONLY");
        break;
    case STEP_USER: /* a default user without a password takes any, and one that has a password refuses this
                     */
        buffer_append(out, lane_has_password(lane)
                               ? buffer_bytes(lane->sign_in)
                               : BYTES("*3\r\n$4\r\nAUTH\r\n$7\r\ndefault\r\n$0\r\n\r\n"));
        break;
    case STEP_HELLO:
        resp_command_text(out, lane->options.protocol == 3 ? "HELLO 3" : "HELLO");
        break;
    case STEP_ECHO:
        resp_command_text(out, "ECHO respan");
        break;
    case STEP_SELECT:
        handshake_write_select(lane->options.database, out);
        break;
    case STEP_NO_TOUCH:
        resp_command_text(out, "CLIENT NO-TOUCH ON");
        break;
    case STEP_SETUP:
        buffer_append(out, lane->setup);
        break;
    }
}

void handshake_write(struct link *link, struct buffer *out)
{
    do {
        enum step step = first_of(link->unsent_steps);
        write_step(link, step, out);
        link->unsent_steps &= ~(unsigned)step;
        link->awaited_steps |= step;
    } while (link->unsent_steps != 0 && first_of(link->unsent_steps) != STEP_USER);
}

struct bytes handshake_quote_verdict(struct bytes text)
{
    static const char *const phrases[] = {
        "ERR unknown command",
        "ERR max number of clients",
        "ERR AUTH <password> called without any password configured for the default user",
        "DENIED Redis is running in protected mode",
        "DENIED Running in protected mode",
    };
    for (size_t i = 0; i < COUNT_OF(phrases); i++)
        if (bytes_start_with(text, phrases[i]))
            return bytes_of(phrases[i]);
    return resp_error_code(text);
}

static enum handshake_verdict fail(struct buffer *cause, const char *phrase, struct bytes detail)
{
    buffer_printf(cause, "%s%.*s", phrase, RESP_QUOTE(detail));
    return HANDSHAKE_FAILED;
}

/* A node that may not, or just now cannot, say who it is still has to be reachable: SCRIPT KILL needs a busy
 * one. */
static enum handshake_verdict check_node_id(const struct link *link, struct resp_value reply,
                                            struct buffer *cause)
{
    const char *expected = link->node->endpoint.id;
    if (resp_is_error(reply.whole)) {
        bool excused = bytes_start_with(reply.text, "NOPERM") || bytes_start_with(reply.text, "NOAUTH") ||
                       bytes_start_with(reply.text, "BUSY");
        return excused ? HANDSHAKE_FINE : fail(cause, "it answered ", reply.text);
    }
    if (expected[0] && !bytes_equal(reply.text, bytes_of(expected)))
        return fail(cause, "another node answers at its address: ", reply.text);
    return HANDSHAKE_FINE;
}

static enum handshake_verdict check_accepted(const struct link *link, enum step step, struct resp_value reply,
                                             struct buffer *cause)
{
    if (step == STEP_HELLO ? reply.type == '%' : bytes_equal(reply.whole, RESP_OK))
        return HANDSHAKE_FINE;
    bool refuses = (step & STEPS_OF_CLIENT) || bytes_start_with(reply.text, "WRONGPASS") ||
                   bytes_start_with(reply.text, "NO");
    bool is_auth = step == STEP_PROXY || step == STEP_USER;
    if (!refuses || !resp_is_error(reply.whole))
        return is_auth ? fail(cause, "it answered AUTH with ", handshake_quote_verdict(reply.text))
                       : fail(cause, "it answered ", reply.text);
    if (step == STEP_PROXY)
        resp_error(cause, "ERR node %s " OWN_USER_REFUSED, link->node->name);
    else if (link->lane->user == LANE_PROXY && bytes_start_with(reply.text, "NOPERM"))
        resp_error(cause,
                   "ERR node %s does not let the proxy's own user select this database; give it +select",
                   link->node->name);
    else if (step == STEP_USER && link->lane->user == LANE_ANONYMOUS)
        resp_error(cause, "%s", lane_has_password(link->lane) ? ERROR_ANONYMOUS_USER : ERROR_NO_AUTH);
    else
        buffer_append(cause, reply.whole);
    return HANDSHAKE_REFUSED;
}

/* A node that is loading would take messages, and pass none on to the others. It serves much else, so its
 * link is given up only to let those go to another. */
static enum handshake_verdict note_loading(struct link *link, struct buffer *cause)
{
    router_pass_over(link->router, link->node);
    list_each(item, &link->calls)
        if (CONTAINER_OF(item, struct call, in_link)->route == ROUTE_HOME &&
            router_home(link->router) != link->node)
            return fail(cause, "it is LOADING its data", BYTES(""));
    return HANDSHAKE_FINE;
}

/* Until its first copy is complete, a replica would answer that keys do not exist. */
static enum handshake_verdict take_info(struct link *link, struct bytes info, struct buffer *cause)
{
    link->process = router_note_info(link->router, link->node, info);
    if (link->use == LINK_REPLICA && bytes_is(resp_info_field(info, "master_link_down_since_seconds"), "-1"))
        return fail(cause, "it has yet to copy its primary", BYTES(""));
    return bytes_is(resp_info_field(info, "loading"), "1") ? note_loading(link, cause) : HANDSHAKE_FINE;
}

enum handshake_verdict handshake_read(struct link *link, struct bytes reply, struct buffer *cause)
{
    enum step step = first_of(link->awaited_steps);
    link->awaited_steps &= ~(unsigned)step;
    struct resp_value value = resp_read(reply);
    switch (step) {
    case STEP_PROXY: /* a client's link can do without it, and so outlasts a change of the proxy's password */
        return link->lane->user == LANE_PROXY ? check_accepted(link, step, value, cause) : HANDSHAKE_FINE;
    case STEP_NODE_ID:
        return check_node_id(link, value, cause);
    case STEP_PROCESS:
        return take_info(link, value.text, cause);
    case STEP_HELLO:
        link->client_id = resp_field(value, "id").number;
        return link->lane->options.protocol == 3 ? check_accepted(link, step, value, cause) : HANDSHAKE_FINE;
    case STEP_ECHO:
        link->may_echo = value.type == '$' || bytes_start_with(reply, "-BUSY"); /* rights are checked first */
        return HANDSHAKE_FINE;
    case STEP_READONLY: /* if it is refused, the replica redirects to its primary */
        return HANDSHAKE_FINE;
    default:
        return check_accepted(link, step, value, cause);
    }
}
