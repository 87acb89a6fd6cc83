#include "session/fanout.h"

#include "base/memory.h"
#include "session/forward.h"
#include "session/gather.h"

#define PATIENCE_US US_PER_S

/* A failed node is asked only for a change, so that the client hears that it was left out. */
static bool is_target(const struct command *command, const struct node *node)
{
    if (command->way != WAY_NODES)
        return node_holds_data(node);
    return node && (node->slot_count > 0 ||
                    (node->listed && (!node->failed || (command->traits & TRAIT_MISSES_NONE))));
}

static void send_to(struct request *request, struct node *node, uint32_t part)
{
    const struct command *command = request->command;
    bool follows_shard =
        command->way != WAY_NODES && node->slot_count > 0 && !(command->traits & TRAIT_WHEN_BUSY);
    struct call *call =
        request_call(request, follows_shard ? ROUTE_SHARD : ROUTE_NODE, request->text, gather_collect);
    call->node = node;
    call->slot = node->first_slot;
    call->index = part;
    if (command->traits & TRAIT_WHEN_BUSY) { /* a busy node refuses SELECT */
        call->lane = session_plain_lane(request->session);
        call->use = LINK_PRIVATE;
    }
    call->writes = command->traits & TRAIT_CHANGES;
    forward_apply_traits(call, command->traits);
    const struct worker_state *worker = request->session->worker;
    if (command->traits & TRAIT_IMPATIENT)
        call->deadline_us = worker->loop->now_us + MIN_OF(PATIENCE_US, worker->config->cluster.timeout_us);
    ((struct gather *)request->job)->parts[part].node = node;
    node->references++;
    request_send(request, call);
}

static void send_to_all(struct request *request, merger *merge)
{
    const struct router *router = &request->session->worker->router;
    uint32_t count = 0;
    for (size_t i = 0; i < router->node_capacity; i++)
        count += is_target(request->command, router->nodes[i]);
    if (count == 0) {
        request_fail(request, "CLUSTERDOWN The cluster is down");
        return;
    }
    gather_new(request, count, 0, merge);
    for (size_t i = 0, part = 0; i < router->node_capacity; i++)
        if (is_target(request->command, router->nodes[i]))
            send_to(request, router->nodes[i], (uint32_t)part++);
}

void fanout_to_primaries(struct request *request, struct bytes command, merger *merge)
{
    slice_release(&request->text);
    request->text = slice_keep(slice_lend(command));
    send_to_all(request, merge);
}

void fanout_again(struct request *request, merger *merge)
{
    request_end_job(request);
    send_to_all(request, merge);
}

struct refreshing {
    struct refresh_waiter waiter;
    struct request *request;
};

static void release_refreshing(struct request *request)
{
    struct refreshing *refreshing = request->job;
    list_remove(&refreshing->waiter.in_router);
    free(refreshing);
}

static void on_refreshed(struct refresh_waiter *waiter)
{
    struct request *request = CONTAINER_OF(waiter, struct refreshing, waiter)->request;
    request_end_job(request);
    send_to_all(request, request->command->merge);
}

void fanout(struct request *request, const struct args *args)
{
    request_keep_text(request, args);
    if (!(request->command->traits & TRAIT_FRESH)) {
        send_to_all(request, request->command->merge);
        return;
    }
    struct refreshing *refreshing = memory_new(sizeof *refreshing);
    *refreshing = (struct refreshing){.waiter.done = on_refreshed, .request = request};
    request_set_job(request, refreshing, release_refreshing);
    router_await_refresh(&request->session->worker->router, &refreshing->waiter);
}
