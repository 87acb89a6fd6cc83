#include "commands/connection/tracking.h"

#include "base/memory.h"
#include "base/random.h"
#include "cluster/link.h"
#include "resp/write.h"
#include "session/fanout.h"
#include "session/gather.h"
#include "session/identity.h"

#define RECONNECT_US (100 * US_PER_MS)

enum {
    TRACK_BCAST = 1 << 0,
    TRACK_OPTIN = 1 << 1,
    TRACK_OPTOUT = 1 << 2,
    TRACK_NOLOOP = 1 << 3,
    MAX_PREFIXES = 1024,
    MAX_SETUP_BYTES = 1 << 20,
};

static const char *const mode_words[] = {"bcast", "optin", "optout", "noloop"};

struct tracking {
    struct session *session;
    struct lane lane;
    struct flow flow;
    struct buffer setup;
    unsigned modes;
    struct buffer prefixes; /* bulk strings */
    size_t prefix_count;
    struct charge charge;
    bool excepted; /* CLIENT CACHING has reversed the mode for the next command */
    struct timer reconnect;
};

static struct tracking *tracking_of(const struct session *session)
{
    return feature_in_session(&tracking_feature, session);
}

static void invalidate_all(struct session *session)
{
    session_push(session, slice_lend(BYTES(">2\r\n$10\r\ninvalidate\r\n_\r\n")));
}

static void on_pushed(void *context, struct link *link, struct slice push)
{
    (void)link;
    session_push(((struct tracking *)context)->session, push);
}

static void connect_everywhere(struct timer *timer);

static void reconnect_soon(struct tracking *tracking)
{
    if ((tracking->modes & TRACK_BCAST) && !timer_is_running(&tracking->reconnect))
        timer_start(tracking->session->worker->loop, &tracking->reconnect, random_jitter(RECONNECT_US),
                    connect_everywhere);
}

static void on_lost(void *context, struct link *link)
{
    struct tracking *tracking = context;
    if (link->was_ready)
        invalidate_all(tracking->session);
    reconnect_soon(tracking);
}

/* Changes on that node went unheard until now. */
static void on_connected(struct call *call, const struct answer *answer)
{
    struct tracking *tracking = call->context;
    if (answer->outcome == OUTCOME_REPLY)
        invalidate_all(tracking->session);
    else
        reconnect_soon(tracking);
}

/* Broadcasts come from every primary, whether or not the client has sent anything there. */
static void connect_everywhere(struct timer *timer)
{
    struct tracking *tracking = CONTAINER_OF(timer, struct tracking, reconnect);
    const struct router *router = tracking->lane.router;
    for (size_t i = 0; i < router->node_capacity; i++) {
        if (!node_holds_data(router->nodes[i]) || lane_has_link(&tracking->lane, router->nodes[i]))
            continue;
        struct call *call = call_new(&tracking->lane, ROUTE_NODE, slice_lend(BYTES("*1\r\n$5\r\nHELLO\r\n")),
                                     on_connected, tracking);
        call->node = router->nodes[i];
        flow_send(&tracking->flow, call);
    }
}

/* A key that was read as missing has no node to tell of it once its slot has moved. */
static void tracking_follow_topology(struct session *session)
{
    invalidate_all(session);
    reconnect_soon(tracking_of(session));
}

static void close_lane(struct tracking *tracking)
{
    session_note_lane(tracking->session);
    flow_cancel_all(&tracking->flow, NULL);
    lane_destroy(&tracking->lane);
    timer_stop(tracking->session->worker->loop, &tracking->reconnect);
    tracking->session->lane = session_shared_lane(tracking->session);
}

static void open_lane(struct tracking *tracking)
{
    struct buffer *setup = &tracking->setup;
    bool bcast = tracking->modes & TRACK_BCAST;
    bool noloop = tracking->modes & TRACK_NOLOOP;
    setup->length = 0;
    resp_array(setup, 3 + (size_t)bcast + (size_t)noloop + 2 * tracking->prefix_count);
    buffer_append(setup, BYTES("$6\r\nCLIENT\r\n$8\r\nTRACKING\r\n$2\r\nON\r\n"));
    buffer_append(setup, bcast ? BYTES("$5\r\nBCAST\r\n") : BYTES(""));
    buffer_append(setup, noloop ? BYTES("$6\r\nNOLOOP\r\n") : BYTES(""));
    for (struct bytes rest = buffer_bytes(&tracking->prefixes); rest.length > 0;) {
        resp_bulk_text(setup, "PREFIX");
        buffer_append(setup, resp_next(&rest).whole);
    }
    session_charge(tracking->session, &tracking->charge, setup->length + tracking->prefixes.length);
    const struct lane *shared = session_shared_lane(tracking->session);
    tracking->lane = (struct lane){
        .router = shared->router,
        .user = shared->user,
        .options = shared->options,
        .sign_in = shared->sign_in,
        .setup = buffer_bytes(setup),
        .owner = &tracking->session->links,
        .listener = {on_pushed, on_lost, tracking},
    };
    session_note_lane(tracking->session);
}

static void tracking_end(struct session *session)
{
    struct tracking *tracking = tracking_of(session);
    if (!tracking)
        return;
    session_attach(session, &tracking_feature, NULL);
    session->own_lane = NULL;
    tracking->lane.listener = (struct link_listener){0};
    close_lane(tracking);
    session_charge(session, &tracking->charge, 0);
    buffer_free(&tracking->setup);
    buffer_free(&tracking->prefixes);
    free(tracking);
}

static void tracking_rebind(struct session *session)
{
    if (session->protocol != 3) {
        tracking_end(session);
        return;
    }
    close_lane(tracking_of(session));
    open_lane(tracking_of(session));
    tracking_follow_topology(session);
}

static void describe(const struct session *session, struct session_summary *summary)
{
    const struct tracking *tracking = feature_in_session(&tracking_feature, session);
    summary->tracks_prefixes = tracking->modes & TRACK_BCAST;
}

struct feature tracking_feature = {
    .describe = describe,
    .mode = MODE_TRACKING,
    .session_ends = tracking_end,
    .identity_changes = tracking_rebind,
    .topology_changes = tracking_follow_topology,
};

bool tracking_choose_lane(struct session *session, const struct command *command)
{
    struct tracking *tracking = tracking_of(session);
    bool reads_keys =
        command_is_keyed(command) || strcmp(command->name, "exec") == 0 || command->way == WAY_SCAN;
    bool tracked = ((tracking->modes & TRACK_OPTIN) != 0) == tracking->excepted;
    /* Broadcasts would come twice over a second link to a node, as a blocking command needs. */
    tracked &= !(command->blocks && (tracking->modes & TRACK_BCAST));
    struct lane *lane = tracked ? &tracking->lane : session_shared_lane(session);
    if (reads_keys && lane != session->lane && session->flow.order.count > 0)
        return false;
    session->lane = reads_keys ? lane : session->lane;
    if (strcmp(command->name, "multi") != 0 && !bytes_start_with(bytes_of(command->name), "client|"))
        tracking->excepted = false;
    return true;
}

struct tracking_options {
    bool on;
    unsigned modes;
    size_t prefixes;
};

/* Returns an error, or NULL. */
static const char *read_options(const struct args *args, struct tracking_options *options)
{
    for (size_t i = 3; i < args->count; i++) {
        unsigned mode = 0;
        for (size_t bit = 0; bit < COUNT_OF(mode_words); bit++)
            mode |= bytes_is_keyword(args->words[i], mode_words[bit]) ? 1U << bit : 0;
        options->modes |= mode;
        if (bytes_is_keyword(args->words[i], "redirect"))
            return "ERR respan does not support REDIRECT; use RESP3, where invalidations come on the same "
                   "connection";
        if (mode == 0 && (!bytes_is_keyword(args->words[i], "prefix") || ++i == args->count))
            return ERROR_SYNTAX;
        options->prefixes += mode == 0;
    }
    options->on = bytes_is_keyword(args->words[2], "on");
    return options->on || bytes_is_keyword(args->words[2], "off") ? NULL : ERROR_SYNTAX;
}

static const char *find_objection(const struct session *session, const struct args *args,
                                  const struct tracking_options *options)
{
    const struct tracking *tracking = tracking_of(session);
    unsigned opts = TRACK_OPTIN | TRACK_OPTOUT;
    if (session->protocol != 3)
        return "ERR respan tracks keys only in RESP3; send HELLO 3 first";
    if (options->prefixes > 0 && !(options->modes & TRACK_BCAST))
        return "ERR PREFIX option requires BCAST mode to be enabled";
    if (tracking && ((tracking->modes ^ options->modes) & TRACK_BCAST))
        return "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then "
               "re-enabling it with a different mode.";
    if ((options->modes & TRACK_BCAST) && (options->modes & opts))
        return "ERR OPTIN and OPTOUT are not compatible with BCAST";
    if ((options->modes & opts) == opts)
        return "ERR You can't specify both OPTIN mode and OPTOUT mode";
    if (tracking && ((tracking->modes | options->modes) & opts) == opts)
        return "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then "
               "re-enabling it with a different mode.";
    if (args->wire.bytes.length + (tracking ? tracking->prefixes.length : 0) > MAX_SETUP_BYTES ||
        options->prefixes + (tracking ? tracking->prefix_count : 0) > MAX_PREFIXES)
        return "ERR respan tracks at most 1024 prefixes, of 1 MiB in all";
    return NULL;
}

/* The index of the first prefix after the word at `at`, or 0. */
static size_t next_prefix(const struct args *args, size_t at)
{
    while (++at + 1 < args->count)
        if (bytes_is_keyword(args->words[at], "prefix"))
            return at + 1;
    return 0;
}

static void object_if_overlapping(struct bytes a, const char *which, struct bytes b, struct buffer *error)
{
    if (error->length == 0 && memcmp(a.data, b.data, MIN_OF(a.length, b.length)) == 0)
        resp_error(error,
                   "ERR Prefix '%.*s' overlaps with %s prefix '%.*s'. Prefixes for a single client must not "
                   "overlap.",
                   RESP_QUOTE(a), which, RESP_QUOTE(b));
}

/* The nodes would find it too, but only after the tracking that the client has was given up. */
static void find_overlap(const struct tracking *tracking, const struct args *args, struct buffer *error)
{
    for (size_t i = 2; error->length == 0 && (i = next_prefix(args, i));) {
        for (struct bytes rest = tracking ? buffer_bytes(&tracking->prefixes) : BYTES(""); rest.length > 0;)
            object_if_overlapping(args->words[i], "an existing", resp_next(&rest).text, error);
        for (size_t j = i; (j = next_prefix(args, j));)
            object_if_overlapping(args->words[i], "another provided", args->words[j], error);
    }
}

/* Each primary was reached with a harmless command, so each link's handshake has been accepted,
 * or else not. */
static void merge_hellos(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        tracking_end(request->session);
    else
        buffer_append(out, RESP_OK);
}

void tracking_set(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct tracking_options options = {0};
    const char *error = read_options(args, &options);
    if (!error && options.on)
        error = find_objection(session, args, &options);
    if (error) {
        request_fail(request, "%s", error);
        return;
    }
    if (!options.on) {
        tracking_end(session);
        request_answer_bytes(request, RESP_OK);
        return;
    }
    struct tracking *tracking = tracking_of(session);
    struct buffer *overlap = worker_scratch(session->worker);
    find_overlap(tracking, args, overlap);
    if (overlap->length > 0) {
        request_answer_buffer(request, overlap);
        return;
    }
    if (tracking && options.prefixes == 0 && !((tracking->modes ^ options.modes) & TRACK_NOLOOP)) {
        tracking->modes = options.modes;
        request_answer_bytes(request, RESP_OK);
        return;
    }
    if (tracking) {
        close_lane(tracking);
        invalidate_all(session);
    } else {
        tracking = memory_new(sizeof *tracking);
        session_attach(session, &tracking_feature, tracking);
        session->own_lane = &tracking->lane;
        tracking->session = session;
        flow_init(&tracking->flow, &session->worker->router);
    }
    tracking->modes = options.modes;
    tracking->prefix_count += options.prefixes;
    for (size_t i = 2; (i = next_prefix(args, i));)
        resp_bulk(&tracking->prefixes, args->words[i]);
    open_lane(tracking);
    session->lane = &tracking->lane;
    if (options.modes & TRACK_BCAST)
        fanout_to_primaries(request, BYTES("*1\r\n$5\r\nHELLO\r\n"), merge_hellos);
    else
        request_answer_bytes(request, RESP_OK);
}

void tracking_caching(struct request *request, const struct args *args)
{
    struct tracking *tracking = tracking_of(request->session);
    bool yes = bytes_is_keyword(args->words[2], "yes");
    if (!tracking) {
        request_fail(request,
                     "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN "
                     "or OPTOUT mode enabled");
    } else if (!yes && !bytes_is_keyword(args->words[2], "no")) {
        request_fail(request, ERROR_SYNTAX);
    } else if (!(tracking->modes & (yes ? TRACK_OPTIN : TRACK_OPTOUT))) {
        request_fail(request, "ERR CLIENT CACHING %s is only valid when tracking is enabled in %s mode.",
                     yes ? "YES" : "NO", yes ? "OPTIN" : "OPTOUT");
    } else {
        tracking->excepted = true;
        request_answer_bytes(request, RESP_OK);
    }
}

void tracking_getredir(struct request *request, const struct args *args)
{
    (void)args;
    request_answer_integer(request, tracking_of(request->session) ? 0 : -1);
}

void tracking_info(struct request *request, const struct args *args)
{
    (void)args;
    const struct session *session = request->session;
    const struct tracking *tracking = tracking_of(session);
    unsigned modes = tracking ? tracking->modes : 0;
    bool excepted = tracking && tracking->excepted;
    struct buffer *out = worker_scratch(session->worker);
    resp_map(out, session->protocol, 3);
    resp_bulk_text(out, "flags");
    resp_header(out, session->protocol == 3 ? '~' : '*', 1 + __builtin_popcount(modes) + excepted);
    resp_bulk_text(out, tracking ? "on" : "off");
    for (size_t bit = 0; bit < COUNT_OF(mode_words); bit++)
        if (modes & 1U << bit)
            resp_bulk_text(out, mode_words[bit]);
    if (excepted)
        resp_bulk_text(out, (modes & TRACK_OPTIN) ? "caching-yes" : "caching-no");
    resp_bulk_text(out, "redirect");
    resp_integer(out, tracking ? 0 : -1);
    resp_bulk_text(out, "prefixes");
    resp_array(out, tracking ? tracking->prefix_count : 0);
    buffer_append(out, tracking ? buffer_bytes(&tracking->prefixes) : BYTES(""));
    request_answer_buffer(request, out);
}
