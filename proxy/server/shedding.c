#include "server/shedding.h"

#include "cluster/link.h"
#include "server/client.h"

#include <inttypes.h>

enum {
    REPORT_STEP_BYTES = 256 << 10,
    LIGHTEST_BYTES = 1 << 10, /* closing a client that holds less would not help */
};

/* Guards every worker's weights, so that a claim is never read with a sum of another moment. */
static pthread_mutex_t weights_lock = PTHREAD_MUTEX_INITIALIZER;

/* The heaviest client of a class that any worker claims to have. */
struct claim {
    struct worker *worker;
    size_t weight;
};

/* All workers' weights at one moment. */
struct balance {
    size_t excess, ownerless;
    struct claim claims[CLIENT_CLASSES];
};

/* Commands that are still to be written for clients that have gone. */
static size_t count_abandoned_output(const struct link *link)
{
    size_t bytes = 0;
    uint64_t start = link->stream.written;
    list_each(item, &link->calls) {
        const struct call *call = CONTAINER_OF(item, struct call, in_link);
        uint64_t end = MAX_OF(call->end_offset, start);
        bytes += call->flow ? 0 : (size_t)(end - start);
        start = end;
    }
    return bytes;
}

/* What closing a client would not free: replies that are still arriving, and what earlier clients have left
 * under way. */
static size_t weigh_ownerless(const struct worker_state *state)
{
    size_t bytes = 0;
    links_each(link, &state->router)
        bytes += inbox_capacity(&link->stream.inbox) + count_abandoned_output(link);
    list_each(item, &state->background_jobs)
        bytes += CONTAINER_OF(item, struct background_job, in_worker)->bytes;
    return bytes;
}

/* Also finds the worker's heaviest client of each class, if it has one. */
static struct weights weigh(const struct worker *worker, struct session *heaviest[CLIENT_CLASSES])
{
    struct weights weights = {.total = pool_used(), .ownerless = weigh_ownerless(&worker->state)};
    list_each(item, &worker->state.sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        size_t weight = session_weight(session);
        if (weight >= weights.heaviest[session->spared]) {
            weights.heaviest[session->spared] = weight;
            heaviest[session->spared] = session;
        }
    }
    return weights;
}

/* Weighing is too dear to do within the limit, so the worker claims that one client may hold it all. */
static struct weights estimate(const struct worker *worker)
{
    size_t total = pool_used();
    if (list_is_empty(&worker->state.sessions))
        return (struct weights){.total = total, .ownerless = total};
    return (struct weights){.total = total, .heaviest = {total}};
}

/* Publishes the worker's weights, and adds up everyone's. A tie between claims goes to this worker. */
static struct balance publish(struct worker *worker, struct weights own)
{
    const struct shared_state *shared = worker->state.shared;
    struct balance balance = {.claims = {{worker, own.heaviest[false]}, {worker, own.heaviest[true]}}};
    size_t total = 0;
    pthread_mutex_lock(&weights_lock);
    worker->weights = own;
    for (size_t i = 0; i < shared->worker_count; i++) {
        struct worker *other = worker_of(shared->workers[i]);
        total += other->weights.total;
        balance.ownerless += other->weights.ownerless;
        for (size_t spared = 0; spared < CLIENT_CLASSES; spared++)
            if (other->weights.heaviest[spared] > balance.claims[spared].weight)
                balance.claims[spared] = (struct claim){other, other->weights.heaviest[spared]};
    }
    pthread_mutex_unlock(&weights_lock);
    size_t limit = worker->settings->config.limits.total_buffer_memory;
    balance.excess = total > limit ? total - limit : 0;
    return balance;
}

/* While what is ownerless explains the excess, lighter clients are not closed on its account. Its commands
 * may lie in buffers of twice their size. */
static size_t least_worth_closing(const struct balance *balance)
{
    return MAX_OF(balance->excess > 2 * balance->ownerless ? 0 : balance->ownerless, LIGHTEST_BYTES);
}

static void close_client(struct session *session)
{
    log_warning("closing client %" PRIu64
                ", which holds %zu bytes: total_buffer_memory in [limits] is reached",
                session->id, session_weight(session));
    session->worker->counters.dropped_clients++;
    client_close(
        session,
        BYTES("-OOM this client holds the most memory, and total_buffer_memory in [limits] is reached\r\n"));
}

/* A claim may be out of date. Its worker weighs afresh before it acts, and passes the task on if need be. In
 * a drain the others may have stopped, so each checks by itself at every tick. */
static void shed(void *context)
{
    struct worker *worker = context;
    while (publish(worker, estimate(worker)).excess > 0) {
        struct session *heaviest[CLIENT_CLASSES] = {NULL};
        struct balance balance = publish(worker, weigh(worker, heaviest));
        bool spared = balance.claims[false].weight < LIGHTEST_BYTES;
        struct claim claim = balance.claims[spared];
        if (balance.excess == 0)
            continue; /* to stand by an estimate again */
        if (claim.weight < least_worth_closing(&balance))
            break;
        if (claim.worker != worker && !worker->state.draining)
            loop_post(&claim.worker->loop, shed, claim.worker);
        if (claim.worker != worker || !heaviest[spared])
            break;
        close_client(heaviest[spared]);
    }
}

void shedding_check(struct worker *worker)
{
    shed(worker);
    loop_run_tasks(&worker->loop);
}

void shedding_watch(struct worker *worker)
{
    size_t reported = worker->weights.total;
    size_t used = pool_used();
    if (used >= reported + REPORT_STEP_BYTES || reported >= used + REPORT_STEP_BYTES)
        shedding_check(worker);
}
