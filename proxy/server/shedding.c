#include "server/shedding.h"

#include "cluster/link.h"
#include "server/client.h"

#include <inttypes.h>

enum {
    REPORT_STEP_BYTES = 256 << 10,
    LIGHTEST_BYTES = 1 << 10, /* closing a client that holds less would not help */
};

/* Returns NULL unless the total is over the limit, and then sets that worker's share of the excess. */
static struct worker *find_heaviest_worker(struct worker *worker, size_t *excess)
{
    const struct shared_state *shared = worker->state.shared;
    struct worker *heaviest = worker;
    size_t most = pool_used();
    size_t total = 0;
    atomic_store_explicit(&worker->buffer_bytes, most, memory_order_relaxed);
    for (size_t i = 0; i < shared->worker_count; i++) {
        struct worker *other = worker_of(shared->workers[i]);
        size_t bytes = atomic_load_explicit(&other->buffer_bytes, memory_order_relaxed);
        total += bytes;
        heaviest = bytes > most ? other : heaviest;
        most = MAX_OF(most, bytes);
    }
    size_t limit = worker->settings->config.limits.total_buffer_memory;
    if (total <= limit)
        return NULL;
    *excess = (size_t)((double)(total - limit) * (double)most / (double)total);
    return heaviest;
}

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

/* While what is ownerless explains the excess, lighter clients are not closed on its account. Its commands
 * may lie in buffers of twice their size. */
static struct session *find_heaviest_client(struct worker_state *state, size_t excess)
{
    struct session *heaviest[2] = {NULL, NULL}; /* the second is of those that asked to be spared */
    size_t ownerless = weigh_ownerless(state);
    size_t least = MAX_OF(excess > 2 * ownerless ? 0 : ownerless, LIGHTEST_BYTES);
    size_t most[2] = {least, least};
    list_each(item, &state->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        size_t weight = session_weight(session);
        if (weight >= most[session->spared]) {
            most[session->spared] = weight;
            heaviest[session->spared] = session;
        }
    }
    return heaviest[0] ? heaviest[0] : heaviest[1];
}

static void shed(void *context)
{
    struct worker *worker = context;
    struct session *session = NULL;
    size_t excess = 0;
    while (find_heaviest_worker(worker, &excess) == worker &&
           (session = find_heaviest_client(&worker->state, excess))) {
        log_warning("closing client %" PRIu64
                    ", which holds %zu bytes: total_buffer_memory in [limits] is reached",
                    session->id, session_weight(session));
        worker->state.counters.dropped_clients++;
        client_close(session, BYTES("-OOM this client holds the most memory, and total_buffer_memory in "
                                    "[limits] is reached\r\n"));
    }
}

void shedding_check(struct worker *worker)
{
    size_t excess = 0;
    struct worker *heaviest = find_heaviest_worker(worker, &excess);
    if (heaviest == worker) {
        shed(worker);
        loop_run_tasks(&worker->loop);
    } else if (heaviest && !worker->state.draining) {
        loop_post(&heaviest->loop, shed, heaviest);
    }
}

void shedding_watch(struct worker *worker)
{
    size_t reported = atomic_load_explicit(&worker->buffer_bytes, memory_order_relaxed);
    size_t used = pool_used();
    if (used >= reported + REPORT_STEP_BYTES || reported >= used + REPORT_STEP_BYTES)
        shedding_check(worker);
}
