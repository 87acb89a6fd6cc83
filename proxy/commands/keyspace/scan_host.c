#include "commands/keyspace/scan_host.h"

#include "base/random.h"
#include "cluster/link.h"
#include "session/identity.h"

#include <stdio.h>

#define COMPANY_US (100 * US_PER_MS)

enum {
    POLITE_DIVISOR = 10,
    PREFETCH_COUNT = 500, /* below it, a page costs too little to be worth a node's wasted step */
};

struct scan_worker {
    struct worker_state *worker;
    struct scan_engine *engine;
    struct flow flow; /* not a session's, because read-ahead outlives the request that sent it */
    struct timer tick;
};

struct scan_shared {
    struct scan_history *history;
    struct node_share *share;
};

static void create_shared(void *memory)
{
    *(struct scan_shared *)memory = (struct scan_shared){scan_history_create(), node_share_create()};
}

static void destroy_shared(void *memory)
{
    struct scan_shared *shared = memory;
    scan_history_destroy(shared->history);
    node_share_destroy(shared->share);
}

static struct scan_worker *scans_of(const struct worker_state *worker)
{
    return feature_in_worker(&scan_feature, worker);
}

const struct scan_engine *scan_host_engine(const struct worker_state *worker)
{
    return scans_of(worker)->engine;
}

/* A call keeps its lane alive. */
static void release_lane(const struct call *call)
{
    identity_release(user_lane_of(call->lane)->identity);
}

/* A node that refuses a user, or its database, has answered as far as the client is concerned. */
static bool is_verdict_on_user(struct bytes error)
{
    return bytes_start_with(error, "-NO") || bytes_start_with(error, "-WRONGPASS") ||
           bytes_contain(error, "+select");
}

static void on_answer(struct call *call, const struct answer *answer)
{
    struct bytes reply = answer->reply.bytes;
    release_lane(call);
    if (answer->outcome == OUTCOME_REPLY || is_verdict_on_user(reply)) {
        scan_exchange_answer(call->context, reply, answer->link ? answer->link->process : 0);
        return;
    }
    char cause[256];
    struct bytes message = resp_read(reply).text;
    bytes_split(&message, ' ');
    (void)snprintf(cause, sizeof cause, "%.*s", (int)message.length, message.data);
    scan_exchange_fail(call->context, cause);
}

static void send_commands(void *context, void *caller, const struct endpoint *node, int32_t database,
                          struct bytes commands, size_t count, struct scan_exchange *exchange)
{
    struct scan_worker *scans = context;
    struct worker_state *worker = scans->worker;
    struct identity *identity = caller ? ((struct scan_caller *)caller)->identity : NULL;
    struct lane *lane =
        identity_lane(identity_retain(identity ? identity : worker->own), database_in_resp2(database));
    struct call *call = call_new(lane, ROUTE_NODE, slice_lend(commands), on_answer, exchange);
    call->node = router_node(&worker->router, node);
    call->replies = (uint32_t)count;
    flow_send(&scans->flow, call);
}

static const struct topology *routing(void *context)
{
    return ((struct scan_worker *)context)->worker->router.topology;
}

static void refresh_routing(void *context)
{
    router_doubt(&((struct scan_worker *)context)->worker->router);
}

static void on_tick(struct timer *timer)
{
    scan_engine_tick(CONTAINER_OF(timer, struct scan_worker, tick)->engine);
}

static void set_timer(void *context, int64_t after_us)
{
    struct scan_worker *scans = context;
    timer_start(scans->worker->loop, &scans->tick, after_us, on_tick);
}

static int64_t now_us(void *context)
{
    (void)context;
    return clock_us();
}

static uint64_t random_number(void *context)
{
    (void)context;
    return random_next();
}

static struct scan_settings settings_of(const struct config *config)
{
    return (struct scan_settings){
        .max_node_count = config->scan.max_node_count,
        .call_time_us = config->scan.call_time_us,
        .timeout_us = config->cluster.timeout_us,
        .node_share = (unsigned)config->scan.node_share,
        .read_ahead_memory = config->scan.read_ahead_memory / config->proxy.workers,
        .small_slot_keys = config->scan.small_slot_keys,
        .prefetch_count = PREFETCH_COUNT,
        .page_bytes = scan_page_bytes(config),
    };
}

static void start(struct worker_state *worker)
{
    struct scan_worker *scans = scans_of(worker);
    struct scan_host host = {scans,     send_commands, routing,      refresh_routing,
                             set_timer, now_us,        random_number};
    struct scan_settings settings = settings_of(worker->config);
    scans->worker = worker;
    const struct scan_shared *shared = feature_in_process(&scan_feature, worker);
    scans->engine = scan_engine_create(&host, shared->history, shared->share, &settings);
    flow_init(&scans->flow, &worker->router);
}

static void stop(struct worker_state *worker)
{
    struct scan_worker *scans = scans_of(worker);
    scan_engine_destroy(scans->engine);
    timer_stop(scans->worker->loop, &scans->tick);
    list_each(item, &scans->flow.order.calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_order);
        scan_exchange_fail(call->context, "the proxy is stopping");
        release_lane(call);
        flow_cancel(call);
    }
}

static void add_counters(const struct worker_state *worker, struct counters *counters)
{
    const struct scan_counters *own = scan_engine_counters(scans_of(worker)->engine);
    counters->scan_pages += own->pages;
    counters->scan_repairs += own->repairs;
    counters->scan_narrowed += own->narrowed;
}

/* All the state that a session has is that it has any. */
void scan_host_note_repeats(struct session *session)
{
    session_attach(session, &scan_feature, &scan_feature);
}

bool scan_host_has_repeats(const struct session *session)
{
    return feature_in_session(&scan_feature, session) != NULL;
}

static void forget_repeats(struct session *session)
{
    session_attach(session, &scan_feature, NULL);
}

struct feature scan_feature = {
    .shared_size = sizeof(struct scan_shared),
    .process_starts = create_shared,
    .process_stops = destroy_shared,
    .worker_size = sizeof(struct scan_worker),
    .worker_starts = start,
    .worker_stops = stop,
    .add_counters = add_counters,
    .session_ends = forget_repeats,
};

struct scan_job *scan_host_job(const struct session *session, struct query query, scan_done *done,
                               struct scan_caller *caller)
{
    struct worker_state *worker = session->worker;
    query.database = session->database;
    struct scan_settings settings = settings_of(worker->config);
    struct scan_identity identity = {.connection = session->id};
    if (caller->identity)
        identity.user = bytes_hash(bytes_of(caller->identity->name), 0);
    /* Other requests wait behind each step on a node. In their company steps are short, unless the client
     * has asked for that many keys and will get them all. */
    if (worker->loop->now_us - worker->ordinary_us < COMPANY_US) {
        bool is_listing = caller->identity && !query_is_search(&query);
        size_t asked = is_listing ? MIN_OF(query.count, settings.max_node_count) : 1;
        settings.max_node_count = MAX_OF(settings.max_node_count / POLITE_DIVISOR, asked);
    }
    scan_engine_configure(scans_of(worker)->engine, &settings);
    return scan_job_create(scans_of(worker)->engine, &query, identity, done, caller);
}
