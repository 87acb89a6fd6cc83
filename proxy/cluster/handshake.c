#include "cluster/handshake.h"

#include "cluster/reach.h"
#include "resp/value.h"
#include "resp/write.h"

#define TOO_MANY_CLIENTS "ERR max number of clients"

/* In the order in which they are sent. The proxy's own user asks the first questions, so clients need no
 * right to them, and a client's password goes to no server that has named itself as another. */
enum step {
    STEP_PROXY = 1 << 0,
    STEP_NODE_ID = 1 << 1,
    STEP_NODE_LIST = 1 << 2, /* in its place, for a node that lacks or refuses CLUSTER MYID */
    STEP_PROCESS = 1 << 3,
    STEP_READONLY = 1 << 4,
    STEP_USER = 1 << 5,
    STEP_NODE_ID_FOR_USER = 1 << 6, /* of a server that was locked to the proxy's own user */
    STEP_HELLO = 1 << 7, /* it also tells the link's id, needs no right, and is answered by a busy node */
    STEP_ECHO = 1 << 8,  /* whether the user may run the cheaper kind of fence */
    STEP_SELECT = 1 << 9,
    STEP_NO_TOUCH = 1 << 10,
    STEP_SETUP = 1 << 11,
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
    bool has_own_user = signs_in || handshake_shows_certificate(link->router->config);
    enum step who = link->node->lacks_myid ? STEP_NODE_LIST : STEP_NODE_ID;
    if (lane->user == LANE_NOBODY) {
        link->unsent_steps = who;
        return;
    }
    link->unsent_steps =
        who | STEP_PROCESS | (signs_in ? STEP_PROXY : 0) | (link->use == LINK_REPLICA ? STEP_READONLY : 0) |
        (lane_has_password(lane) || (for_client && has_own_user) ? STEP_USER : 0) |
        (lane->options.protocol == 3 || (for_client && link->use == LINK_PRIVATE) ? STEP_HELLO : 0) |
        (for_client ? STEP_ECHO : 0) | (lane->options.database > 0 ? STEP_SELECT : 0) |
        (lane->options.no_touch ? STEP_NO_TOUCH : 0) | (lane->setup.length > 0 ? STEP_SETUP : 0);
}

static struct bytes sign_in_of(const struct link *link)
{
    if (link->lane->user == LANE_TRIAL) /* it is opened for a call, and closed if that is withdrawn */
        return link_first_call(link)->payload.bytes;
    /* A default user without a password takes any, and one that has a password refuses this. */
    return lane_has_password(link->lane) ? buffer_bytes(link->lane->sign_in)
                                         : BYTES("*3\r\n$4\r\nAUTH\r\n$7\r\ndefault\r\n$0\r\n\r\n");
}

static void write_step(const struct link *link, enum step step, struct buffer *out)
{
    const struct lane *lane = link->lane;
    switch (step) {
    case STEP_PROXY:
        handshake_sign_in_proxy(link->router->config, out);
        break;
    case STEP_NODE_ID:
    case STEP_NODE_ID_FOR_USER:
        resp_command_text(out, "CLUSTER MYID");
        break;
    case STEP_NODE_LIST:
        resp_command_text(out, "CLUSTER NODES");
        break;
    case STEP_PROCESS:
        resp_command_text(out, INFO_OF_PROCESS " persistence");
        break;
    case STEP_READONLY:
        resp_command_text(out, "READONLY");
        break;
    case STEP_USER:
        buffer_append(out, sign_in_of(link));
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
        TOO_MANY_CLIENTS,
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

static enum handshake_verdict refuse_own_user(const struct link *link, struct buffer *cause)
{
    resp_error(cause, "ERR node %s " OWN_USER_REFUSED, link->node->name);
    return HANDSHAKE_REFUSED;
}

static enum handshake_verdict check_node_id(struct link *link, enum step step, struct bytes answer,
                                            struct buffer *cause)
{
    char id[NODE_ID_SIZE];
    struct topology *view = step == STEP_NODE_LIST ? topology_parse(answer, &link->address) : NULL;
    if (step == STEP_NODE_LIST && !view)
        return fail(cause, "it gave a malformed topology", BYTES(""));
    bytes_to_string(view ? bytes_of(view->nodes[view->myself].endpoint.id) : answer, id, sizeof id);
    topology_release(view);
    const char *expected = link->node->endpoint.id;
    if (expected[0] && strcmp(id, expected) != 0)
        return fail(cause, "another node answers at its address: ", bytes_of(id));
    memcpy(link->id, id, sizeof id);
    return HANDSHAKE_FINE;
}

/* A node that may not, or just now cannot, say who it is still has to be reachable: SCRIPT KILL needs a busy
 * one. If that is away from its announced address, another link must already have found it there. */
static enum handshake_verdict take_no_id(struct link *link, enum step step, struct bytes error,
                                         struct buffer *cause)
{
    bool is_standalone = bytes_contain(error, NO_CLUSTER);
    bool is_forbidden = bytes_start_with(error, "NOPERM");
    bool is_unknown =
        bytes_start_with(error, "ERR") && !is_standalone && !bytes_start_with(error, TOO_MANY_CLIENTS);
    link->found_busy = bytes_start_with(error, "BUSY");
    bool wants_password = bytes_start_with(error, "NOAUTH");
    bool is_put_off = link->found_busy || wants_password;
    link->found_locked = wants_password || (is_forbidden && step == STEP_NODE_LIST);
    if (link->lane->user == LANE_NOBODY && (is_forbidden || is_unknown || is_put_off))
        return HANDSHAKE_FINE; /* nothing that it is told counts as proof */
    if (link->lane->user == LANE_PROXY && wants_password)
        return refuse_own_user(link, cause);
    if (step == STEP_NODE_ID && (is_forbidden || is_unknown)) {
        link->node->lacks_myid = true;
        link->unsent_steps |= STEP_NODE_LIST | STEP_PROCESS;
        return HANDSHAKE_FINE;
    }
    link->node->lacks_myid &= is_put_off;
    if (is_standalone && !link->node->endpoint.id[0])
        return HANDSHAKE_FINE; /* a seed, of which the monitor has more to say */
    if (link->found_locked) {  /* it may tell another user who it is, or else reach_is_doubted decides */
        if (link->lane->user == LANE_TRIAL || (link->unsent_steps & STEP_USER))
            link->unsent_steps |= STEP_USER | STEP_NODE_ID_FOR_USER;
        return HANDSHAKE_FINE;
    }
    bool is_plausible = !reach_is_detour(link) || reach_is_in_use(link->router, link->node, &link->address);
    return link->found_busy && is_plausible ? HANDSHAKE_FINE : fail(cause, "it answered ", error);
}

static enum handshake_verdict check_accepted(const struct link *link, enum step step, struct resp_value reply,
                                             struct buffer *cause)
{
    if (step == STEP_HELLO ? reply.type == '%' : bytes_equal(reply.whole, RESP_OK))
        return HANDSHAKE_FINE;
    bool refuses = (step & STEPS_OF_CLIENT) || link->lane->user == LANE_TRIAL ||
                   bytes_start_with(reply.text, "WRONGPASS") || bytes_start_with(reply.text, "NO");
    bool is_auth = step == STEP_PROXY || step == STEP_USER;
    if (!refuses || !resp_is_error(reply.whole))
        return is_auth ? fail(cause, "it answered AUTH with ", handshake_quote_verdict(reply.text))
                       : fail(cause, "it answered ", reply.text);
    if (step == STEP_PROXY)
        return refuse_own_user(link, cause);
    if (link->lane->user == LANE_PROXY && bytes_start_with(reply.text, "NOPERM"))
        resp_error(cause,
                   "ERR node %s does not let the proxy's own user select this database; give it +select",
                   link->node->name);
    else if (step == STEP_USER && link->lane->user == LANE_ANONYMOUS)
        resp_error(cause, "%s", lane_has_password(link->lane) ? ERROR_ANONYMOUS_USER : ERROR_NO_AUTH);
    else
        buffer_append(cause, reply.whole);
    return HANDSHAKE_REFUSED;
}

static bool is_for_messages(const struct link *link)
{
    list_each(item, &link->calls)
        if (CONTAINER_OF(item, struct call, in_link)->route == ROUTE_HOME)
            return true;
    return link->awaits_messages;
}

/* A node that is loading neither passes messages on to the others nor hears theirs. It serves much else, so
 * its link is given up only to let publishers and subscribers go to another. */
static enum handshake_verdict note_loading(struct link *link, struct buffer *cause)
{
    router_note_loading(link->router, link->node);
    return is_for_messages(link) && router_home(link->router) != link->node
               ? fail(cause, "it is LOADING its data", BYTES(""))
               : HANDSHAKE_FINE;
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
    case STEP_NODE_LIST:
        return resp_is_error(reply) ? take_no_id(link, step, value.text, cause)
                                    : check_node_id(link, step, value.text, cause);
    case STEP_NODE_ID_FOR_USER: /* who need not have the right */
        if (!resp_is_error(reply))
            return check_node_id(link, step, value.text, cause);
        return bytes_contain(value.text, NO_CLUSTER) ? fail(cause, "it answered ", value.text)
                                                     : HANDSHAKE_FINE;
    case STEP_PROCESS: /* it is asked again if the node has yet to say who it is */
        return link->unsent_steps & STEP_PROCESS ? HANDSHAKE_FINE : take_info(link, value.text, cause);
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
