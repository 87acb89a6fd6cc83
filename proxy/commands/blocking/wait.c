#include "commands/blocking/wait.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "resp/write.h"
#include "session/identity.h"
#include "session/session.h"

#define FIRST_PAUSE_US INT64_C(500)
#define LONGEST_PAUSE_US (50 * US_PER_MS)

struct shard {
    struct node *node;
    uint16_t term;
    int64_t offset; /* -1 until the first answer */
    int64_t replicas;
};

struct waiting {
    struct request *request;
    int64_t wanted, ends_us, pause_us;
    int64_t known; /* the fewest replicas of any writes that are not being asked about */
    bool is_ending;
    enum unblock_cause cause;
    struct timer pause;
    size_t pending, count;
    struct shard shards[];
};

static void release_waiting(struct request *request)
{
    struct waiting *waiting = request->job;
    timer_stop(request->session->worker->loop, &waiting->pause);
    flow_cancel_all(&request->session->flow, request);
    for (size_t i = 0; i < waiting->count; i++)
        waiting->shards[i].node->references--;
    free(waiting);
}

/* slave0:ip=127.0.0.1,port=7001,state=online,offset=42,lag=0 */
static int64_t count_replicas(struct bytes info, int64_t offset)
{
    int64_t count = 0;
    while (info.length > 0) {
        struct bytes line = bytes_split(&info, '\n');
        if (!bytes_start_with(line, "slave") || !bytes_contain(line, "state=online"))
            continue;
        while (line.length > 0) {
            struct bytes value = bytes_split(&line, ',');
            int64_t reached = 0;
            count += bytes_is(bytes_split(&value, '='), "offset") && bytes_to_int64(value, &reached) &&
                     reached >= offset;
        }
    }
    return count;
}

/* A worker's calls that prompt replicas. Their links count as one client's. */
struct prompts {
    struct flow flow;
    struct link_account links;
};

static struct prompts *prompts_of(const struct worker_state *worker)
{
    return feature_in_worker(&wait_feature, worker);
}

static void start(struct worker_state *worker)
{
    struct prompts *prompts = prompts_of(worker);
    flow_init(&prompts->flow, &worker->router);
    prompts->flow.account = &prompts->links;
}

static void stop(struct worker_state *worker)
{
    flow_cancel_all(&prompts_of(worker)->flow, NULL);
}

static void on_prompted(struct call *call, const struct answer *answer)
{
    (void)answer;
    identity_release(call->context);
}

/* Replicas report once a second, unless a WAIT that cannot be met makes their primary ask. */
static void prompt_replicas(struct session *session, struct node *node)
{
    struct buffer *payload = worker_scratch(session->worker);
    resp_command_text(payload, "WAIT 1000000 1");
    struct call *call =
        call_new(identity_lane(session->identity, PLAIN_RESP2), ROUTE_NODE, slice_lend(buffer_bytes(payload)),
                 on_prompted, identity_retain(session->identity));
    call->node = node;
    call->use = LINK_PRIVATE;
    flow_send(&prompts_of(session->worker)->flow, call);
}

static void ask_shards(struct timer *timer);

/* Replicas that had the writes once still count, should their primary's term end. */
static void record_counts(const struct waiting *waiting, struct write_log *log)
{
    for (const struct shard *shard = waiting->shards; shard < waiting->shards + waiting->count; shard++) {
        size_t index = shard->node->index;
        if (index < log->capacity && log->nodes[index].term == shard->term) {
            log->nodes[index].replicas = (uint8_t)MIN_OF(shard->replicas, UINT8_MAX);
            log->nodes[index].is_new = false;
        }
    }
}

static void conclude_round(struct waiting *waiting)
{
    struct request *request = waiting->request;
    struct write_log *log = &request->session->written;
    struct loop *loop = request->session->worker->loop;
    int64_t least = waiting->known;
    bool is_hopeless = log->has_orphans && log->orphans_replicas < waiting->wanted;
    for (const struct shard *shard = waiting->shards; shard < waiting->shards + waiting->count; shard++) {
        least = MIN_OF(least, shard->replicas);
        is_hopeless |= shard->term != shard->node->term && shard->replicas < waiting->wanted;
    }
    record_counts(waiting, log);
    if (least >= waiting->wanted || is_hopeless || loop->now_us >= waiting->ends_us) {
        write_log_review(log, &request->session->worker->router);
        log->orphans_told = log->has_orphans && least < waiting->wanted;
        request_answer_integer(request, least);
    } else if (waiting->is_ending) {
        char count[RESP_HEADER_SIZE];
        request_answer_unblocked(request, waiting->cause,
                                 (struct bytes){count, resp_format_header(count, ':', least)});
    } else {
        timer_start(loop, &waiting->pause, MIN_OF(waiting->pause_us, waiting->ends_us - loop->now_us),
                    ask_shards);
        waiting->pause_us = MIN_OF(waiting->pause_us * 2, LONGEST_PAUSE_US);
    }
}

/* Only the process that took the writes, and only while it is a primary, can say who has them. */
static void take_report(struct waiting *waiting, struct shard *shard, struct bytes info)
{
    struct session *session = waiting->request->session;
    struct router *router = &session->worker->router;
    bool first = shard->offset < 0;
    router_note_info(router, shard->node, info);
    if (first)
        bytes_to_int64(resp_info_field(info, "master_repl_offset"), &shard->offset);
    if (shard->term == shard->node->term &&
        (shard->offset < 0 || !bytes_is(resp_info_field(info, "role"), "master")))
        router_begin_term(router, shard->node);
    if (shard->term != shard->node->term)
        return;
    shard->replicas = count_replicas(info, shard->offset);
    if (first && shard->replicas < waiting->wanted)
        prompt_replicas(session, shard->node);
}

static void on_reported(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct waiting *waiting = request->job;
    if (bytes_start_with(answer->reply.bytes, "-NOPERM")) {
        request_fail(request, "NOPERM WAIT needs +info for the proxy's own user");
        return;
    }
    if (resp_is_error(answer->reply.bytes)) {
        request_answer(request, answer->reply);
        return;
    }
    take_report(waiting, &waiting->shards[call->index], resp_read(answer->reply.bytes).text);
    if (--waiting->pending == 0)
        conclude_round(waiting);
}

static struct call *ask_about_replication(struct worker_state *worker, struct node *node, call_done *done,
                                          void *context)
{
    struct buffer *payload = worker_scratch(worker);
    resp_command_text(payload, INFO_OF_PROCESS);
    struct call *call =
        call_new(worker->own_lane, ROUTE_NODE, slice_lend(buffer_bytes(payload)), done, context);
    call->node = node;
    return call;
}

static void ask_shards(struct timer *timer)
{
    struct waiting *waiting = CONTAINER_OF(timer, struct waiting, pause);
    struct worker_state *worker = waiting->request->session->worker;
    waiting->pending = waiting->count;
    for (uint32_t i = 0; i < waiting->count; i++) {
        struct call *call =
            ask_about_replication(worker, waiting->shards[i].node, on_reported, waiting->request);
        call->index = i;
        request_send(waiting->request, call);
    }
}

static void unblock(struct request *request, enum unblock_cause cause)
{
    struct waiting *waiting = request->job;
    waiting->is_ending = true;
    waiting->cause = cause;
}

static void add_shard(struct waiting *waiting, struct node *node, int64_t replicas)
{
    node->references++;
    waiting->shards[waiting->count++] = (struct shard){node, node->term, .offset = -1, .replicas = replicas};
}

static bool needs_counting(struct node_writes writes, int64_t wanted)
{
    return writes.term != 0 && (writes.is_new || writes.replicas < wanted);
}

/* The shards whose writes are not yet known to have enough replicas. If there are none, the answer is still a
 * fresh count: of all that were written to, or else of all. */
static void choose_shards(struct waiting *waiting, const struct router *router, struct write_log *log)
{
    write_log_review(log, router);
    waiting->known = log->has_orphans ? log->orphans_replicas : INT64_MAX;
    bool any_needs_counting = false;
    for (size_t i = 0; i < log->capacity; i++)
        any_needs_counting |= needs_counting(log->nodes[i], waiting->wanted);
    for (size_t i = 0; i < log->capacity; i++) {
        struct node_writes writes = log->nodes[i];
        if (needs_counting(writes, waiting->wanted) || (writes.term != 0 && !any_needs_counting))
            add_shard(waiting, router->nodes[i], writes.replicas);
        else if (writes.term != 0)
            waiting->known = MIN_OF(waiting->known, writes.replicas);
    }
    if (waiting->count > 0 || log->has_orphans)
        return;
    for (size_t i = 0; i < router->node_capacity; i++)
        if (router->nodes[i] && router->nodes[i]->slot_count > 0)
            add_shard(waiting, router->nodes[i], 0);
}

void wait_for_replicas(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    const struct router *router = &session->worker->router;
    int64_t wanted = 0;
    int64_t timeout_ms = 0;
    if (!bytes_to_int64(args->words[1], &wanted)) {
        request_fail(request, ERROR_NOT_INTEGER);
        return;
    }
    if (!bytes_to_int64(args->words[2], &timeout_ms) || timeout_ms < 0) {
        request_fail(request, timeout_ms < 0 ? "ERR timeout is negative"
                                             : "ERR timeout is not an integer or out of range");
        return;
    }
    struct waiting *waiting = memory_new(sizeof *waiting + router->node_capacity * sizeof(struct shard));
    bool for_ever = timeout_ms == 0 || timeout_ms > INT64_MAX / 4 / US_PER_MS;
    waiting->request = request;
    waiting->wanted = wanted;
    waiting->pause_us = FIRST_PAUSE_US;
    waiting->ends_us = for_ever ? INT64_MAX : router->loop->now_us + timeout_ms * US_PER_MS;
    if (request->deliver) /* nothing blocks inside a transaction */
        waiting->ends_us = 0;
    choose_shards(waiting, router, &session->written);
    request_set_job(request, waiting, release_waiting);
    request_may_block(request, unblock);
    if (waiting->count > 0)
        ask_shards(&waiting->pause);
    else if (session->written.has_orphans)
        conclude_round(waiting);
    else
        request_fail(request, "CLUSTERDOWN The cluster is down");
}

static void on_history_reported(struct call *call, const struct answer *answer)
{
    if (!resp_is_error(answer->reply.bytes))
        router_note_info(call->context, answer->link->node, resp_read(answer->reply.bytes).text);
}

/* A node's links outlast its demotion and its return, so no handshake would tell of the history that its new
 * term begins with. */
static void note_promotions(struct worker_state *worker)
{
    struct router *router = &worker->router;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (!node || node->slot_count == 0 || node->history != 0 || node->process <= UNNAMED_PROCESS)
            continue;
        flow_send(&worker->own_flow, ask_about_replication(worker, node, on_history_reported, router));
    }
}

struct feature wait_feature = {.worker_size = sizeof(struct prompts),
                               .worker_starts = start,
                               .worker_stops = stop,
                               .worker_sees_topology = note_promotions};
