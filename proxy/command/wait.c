#include "command/wait.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "command/blocking.h"
#include "command/identity.h"
#include "command/session.h"
#include "resp/write.h"

#define FIRST_PAUSE_US INT64_C(500)
#define LONGEST_PAUSE_US (50 * US_PER_MS)

struct shard {
    struct node *node;
    uint64_t process;
    int64_t offset; /* -1 until the first answer */
    int64_t replicas;
};

struct waiting {
    struct request *request;
    int64_t wanted, ends_us, pause_us;
    bool lost_writes; /* a node that took a write has failed since */
    bool with_error;
    struct timer pause;
    size_t pending, count;
    struct shard shards[];
};

static void release_waiting(struct request *request)
{
    struct waiting *waiting = request->job;
    timer_stop(request->session->service->loop, &waiting->pause);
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

static void on_prompted(struct call *call, const struct answer *answer)
{
    (void)answer;
    identity_release(call->context);
}

/* Replicas report once a second, unless a WAIT that cannot be met makes their primary ask. */
static void prompt_replicas(struct session *session, struct node *node)
{
    struct buffer *payload = service_scratch(session->service);
    resp_command_text(payload, "WAIT 1000000 1");
    struct call *call =
        call_new(identity_lane(session->identity, 2), ROUTE_NODE, slice_lend(buffer_bytes(payload)),
                 on_prompted, identity_retain(session->identity));
    call->node = node;
    call->flags = CALL_PRIVATE;
    flow_send(&session->service->own_flow, call);
}

static void ask_shards(struct timer *timer);

static void conclude_round(struct waiting *waiting)
{
    struct request *request = waiting->request;
    struct loop *loop = request->session->service->loop;
    int64_t least = waiting->lost_writes ? 0 : INT64_MAX;
    for (size_t i = 0; i < waiting->count; i++)
        least = MIN_OF(least, waiting->shards[i].replicas);
    if (waiting->with_error) {
        request_answer_bytes(request, ERROR_UNBLOCKED);
    } else if (least >= waiting->wanted || waiting->lost_writes || loop->now_us >= waiting->ends_us) {
        if ((least >= waiting->wanted && least > 0) || waiting->lost_writes)
            request->session->flow.written = 0;
        request_answer_integer(request, least);
    } else {
        timer_start(loop, &waiting->pause, MIN_OF(waiting->pause_us, waiting->ends_us - loop->now_us),
                    ask_shards);
        waiting->pause_us = MIN_OF(waiting->pause_us * 2, LONGEST_PAUSE_US);
    }
}

static void on_reported(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct waiting *waiting = request->job;
    struct shard *shard = &waiting->shards[call->index];
    if (resp_is_error(answer->reply.bytes)) {
        request_answer(request, answer->reply);
        return;
    }
    struct bytes info = resp_read(answer->reply.bytes).text;
    bool first = shard->offset < 0;
    if (first) {
        shard->process = answer->link->process;
        bytes_to_int64(resp_info_field(info, "master_repl_offset"), &shard->offset);
    }
    if (shard->offset < 0 || shard->process != answer->link->process ||
        !bytes_is(resp_info_field(info, "role"), "master")) {
        request_fail(request, "ERR node %s restarted or failed over, so WAIT cannot tell", shard->node->name);
        return;
    }
    shard->replicas = count_replicas(info, shard->offset);
    if (first && shard->replicas < waiting->wanted)
        prompt_replicas(request->session, shard->node);
    if (--waiting->pending == 0)
        conclude_round(waiting);
}

static void ask_shards(struct timer *timer)
{
    struct waiting *waiting = CONTAINER_OF(timer, struct waiting, pause);
    struct service *service = waiting->request->session->service;
    struct buffer *payload = service_scratch(service);
    resp_command_text(payload, "INFO replication");
    waiting->pending = waiting->count;
    for (uint32_t i = 0; i < waiting->count; i++) {
        struct call *call = call_new(&service->own_lane, ROUTE_NODE, slice_lend(buffer_bytes(payload)),
                                     on_reported, waiting->request);
        call->node = waiting->shards[i].node;
        call->index = i;
        request_send(waiting->request, call);
    }
}

static void unblock(struct request *request, bool with_error)
{
    struct waiting *waiting = request->job;
    request->unblock = NULL;
    waiting->with_error = with_error;
    waiting->ends_us = 0;
}

/* The shards that the client wrote to, or all if it wrote to none or to a node that has handed over since. */
static void choose_shards(struct waiting *waiting, const struct router *router, uint64_t written)
{
    uint64_t primaries = 0;
    uint64_t failed = 0;
    for (size_t i = 0; i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        primaries |= node_holds_data(node) ? node_bit(node) : 0;
        failed |= node && node->failed && !node_holds_data(node) ? node_bit(node) : 0;
    }
    waiting->lost_writes = (written & failed) != 0;
    bool all = written == 0 || (written & ~primaries) != 0;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (node_holds_data(node) && (all ? node->slot_count > 0 : (written & node_bit(node)) != 0)) {
            node->references++;
            waiting->shards[waiting->count++] = (struct shard){.node = node, .offset = -1};
        }
    }
}

void wait_for_replicas(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    const struct router *router = &session->service->router;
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
    choose_shards(waiting, router, session->flow.written);
    request_set_job(request, waiting, release_waiting);
    request_block(request, unblock);
    if (waiting->count == 0)
        request_fail(request, "CLUSTERDOWN The cluster is down");
    else
        ask_shards(&waiting->pause);
}
