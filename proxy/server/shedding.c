#include "server/shedding.h"

#include "cluster/link.h"
#include "server/client.h"

#include <inttypes.h>

enum {
    REPORT_STEP_BYTES = 256 << 10,
    LIGHTEST_BYTES = 1 << 10, /* closing a client that holds less would not help */
    CLASSES = 2,              /* of clients: the second asked to be spared */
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

/* Publishes the worker's own weights, and returns its heaviest client of each class, or NULL. */
static void weigh(struct worker *worker, struct session *heaviest[CLASSES])
{
    size_t most[CLASSES] = {0};
    list_each(item, &worker->state.sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        size_t weight = session_weight(session);
        if (weight >= most[session->spared]) {
            most[session->spared] = weight;
            heaviest[session->spared] = session;
        }
    }
    worker->weights.ownerless = weigh_ownerless(&worker->state);
    worker->weights.heaviest[false] = most[false];
    worker->weights.heaviest[true] = most[true];
    worker->weights.total = pool_used();
}

/* By how much all workers together are over the limit. */
static size_t measure_excess(const struct worker *worker)
{
    const struct shared_state *shared = worker->state.shared;
    size_t total = pool_used();
    for (size_t i = 0; i < shared->worker_count; i++)
        total += shared->workers[i] == &worker->state ? 0 : worker_of(shared->workers[i])->weights.total;
    size_t limit = worker->settings->config.limits.total_buffer_memory;
    return total > limit ? total - limit : 0;
}

/* While what is ownerless explains the excess, lighter clients are not closed on its account. Its commands
 * may lie in buffers of twice their size. */
static size_t least_worth_closing(const struct shared_state *shared, size_t excess)
{
    size_t ownerless = 0;
    for (size_t i = 0; i < shared->worker_count; i++)
        ownerless += worker_of(shared->workers[i])->weights.ownerless;
    return MAX_OF(excess > 2 * ownerless ? 0 : ownerless, LIGHTEST_BYTES);
}

struct claim {
    struct worker *worker;
    size_t weight;
};

/* The heaviest client of a class that any worker claims to have. A tie goes to `worker`. */
static struct claim find_claim(struct worker *worker, bool spared)
{
    const struct shared_state *shared = worker->state.shared;
    struct claim claim = {worker, worker->weights.heaviest[spared]};
    for (size_t i = 0; i < shared->worker_count; i++) {
        struct worker *other = worker_of(shared->workers[i]);
        size_t weight = other->weights.heaviest[spared];
        if (weight > claim.weight)
            claim = (struct claim){other, weight};
    }
    return claim;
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

/* A claim may be out of date. Its worker weighs afresh before it acts, and passes the task on if need be. */
static void shed(void *context)
{
    struct worker *worker = context;
    for (size_t excess = 0; (excess = measure_excess(worker)) > 0;) {
        struct session *heaviest[CLASSES] = {NULL};
        weigh(worker, heaviest);
        /* Read in the reverse of the order of writing, so that a new claim never goes with an old sum. */
        struct claim claims[CLASSES] = {find_claim(worker, false), find_claim(worker, true)};
        size_t least = least_worth_closing(worker->state.shared, excess);
        bool spared = claims[false].weight < least;
        struct worker *claimant = claims[spared].weight < least ? NULL : claims[spared].worker;
        if (claimant != worker) {
            if (claimant && !worker->state.draining)
                loop_post(&claimant->loop, shed, claimant);
            return;
        }
        close_client(heaviest[spared]);
    }
    /* Weighing is too dear to do within the limit, so the worker claims that one client may hold it all. */
    worker->weights.heaviest[false] = pool_used();
    worker->weights.ownerless = 0;
    worker->weights.total = pool_used();
}

void shedding_check(struct worker *worker)
{
    shed(worker);
    loop_run_tasks(&worker->loop);
}

void shedding_watch(struct worker *worker)
{
    size_t reported = atomic_load_explicit(&worker->weights.total, memory_order_relaxed);
    size_t used = pool_used();
    if (used >= reported + REPORT_STEP_BYTES || reported >= used + REPORT_STEP_BYTES)
        shedding_check(worker);
}
