#include "commands/pubsub/home.h"

#include "cluster/link.h"
#include "commands/pubsub/home_move.h"
#include "resp/write.h"

struct home_check {
    struct flow probes;
    uint64_t version; /* the router's, when the subscribers were last told */
};

/* A node that is loading accepts links and messages, but passes none on to the others. */
static void on_probed(struct call *call, const struct answer *answer)
{
    (void)call;
    if (!answer->link || bytes_start_with(answer->reply.bytes, "-LOADING"))
        return;
    router_note_success(answer->link->node);
    answer->link->node->is_passed_over = answer->link->node->is_loading = false;
}

static void probe_passed_over(struct worker_state *worker, struct flow *probes)
{
    const struct router *router = &worker->router;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (!node_may_be_home(node) || !node->is_passed_over)
            continue;
        struct call *call = call_new(worker->own_lane, ROUTE_NODE, slice_lend(RESP_PING), on_probed, NULL);
        call->node = node;
        flow_send(probes, call);
    }
}

static void check_home(struct worker_state *worker)
{
    struct home_check *check = feature_in_worker(&home_feature, worker);
    if (check->probes.order.count == 0)
        probe_passed_over(worker, &check->probes);
    if (worker->router.home == NO_NODE || check->version == worker->router.version)
        return;
    check->version = worker->router.version;
    list_each(item, &worker->sessions) {
        struct subscriber *subscriber = subscriber_of(CONTAINER_OF(item, struct session, in_worker));
        if (subscriber)
            home_move_if_needed(subscriber);
    }
}

static void start(struct worker_state *worker)
{
    struct home_check *check = feature_in_worker(&home_feature, worker);
    flow_init(&check->probes, &worker->router);
}

static void stop(struct worker_state *worker)
{
    struct home_check *check = feature_in_worker(&home_feature, worker);
    flow_cancel_all(&check->probes, NULL);
}

struct feature home_feature = {
    .worker_size = sizeof(struct home_check),
    .worker_starts = start,
    .worker_stops = stop,
    .worker_tidies = check_home,
};
