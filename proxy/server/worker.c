#include "server/worker.h"

#include "base/memory.h"
#include "server/shedding.h"

#include <sys/prctl.h>

#define DRAIN_TICK_US (20 * US_PER_MS)
#define BACKGROUND_JOBS_US US_PER_S /* past drain_timeout, to put back what the last clients had popped */

enum {
    BUSY_TURNS = 64, /* a second; an idle worker has a handful */
    LONG_LULL_S = 10,
    LARGE_SCRATCH = 256 << 10,
    FEWEST_SPARE_FILES = 24, /* kept from clients, so that links can still be made */
    MOST_SPARE_FILES = 1024,
    SPARE_FILES_OF_WORKER = 12, /* at least: three of its own, and its first links */
};

/* Housekeeping */

static void review_clients(struct worker *worker)
{
    list_each(item, &worker->state.sessions)
        client_review(CONTAINER_OF(item, struct session, in_worker));
}

/* A modest cache outlasts a short lull, since getting pages back from the system slows the next requests. */
static void return_memory(struct worker *worker)
{
    const struct worker_state *state = &worker->state;
    size_t words = state->reread.capacity + worker->words.capacity;
    if (state->scratch.capacity + words * sizeof(struct bytes) > LARGE_SCRATCH) {
        worker_state_trim(&worker->state);
        words_free(&worker->words);
        worker->turns = BUSY_TURNS;
    }
    worker->quiet_seconds = worker->turns >= BUSY_TURNS ? 0 : worker->quiet_seconds + 1;
    worker->turns = 0;
    if (pool_has_surplus() || worker->quiet_seconds == LONG_LULL_S)
        pool_trim();
    else if (worker->quiet_seconds == 1)
        memory_trim();
}

static void keep_house(struct timer *timer)
{
    struct worker *worker = CONTAINER_OF(timer, struct worker, housekeeping);
    worker_state_tidy(&worker->state);
    if (worker->settings->config.proxy.idle_timeout_us > 0 || worker->refused > 0)
        review_clients(worker);
    shedding_check(worker);
    return_memory(worker);
    timer_start(&worker->loop, timer, US_PER_S, keep_house);
}

/* Between two turns */

static void pause_under_load(struct worker *worker)
{
    struct loop *loop = &worker->loop;
    const struct worker_state *state = &worker->state;
    if (pacer_is_due(&worker->pacer, loop->now_us)) {
        struct workload total = {loop->now_us, clock_thread_us(), state->answered, state->waited_us};
        pacer_assess(&worker->pacer, total, worker->settings->config.proxy.batch_wait_us);
        loop->pause_us = worker->pacer.pause_us;
    }
    int64_t pause_us = pacer_pause(&worker->pacer, state->awaited, loop->now_us);
    if (pause_us > 0 && !loop->more_waits)
        nanosleep(&(struct timespec){.tv_nsec = pause_us * 1000}, NULL);
}

static void before_wait(struct loop *loop)
{
    struct worker *worker = CONTAINER_OF(loop, struct worker, loop);
    int64_t busy_poll_us = worker->settings->config.proxy.busy_poll_us;
    worker->turns += worker->has_served || !loop_is_polling(loop);
    shedding_watch(worker);
    if (busy_poll_us == 0) {
        pause_under_load(worker);
    } else {
        loop->pause_us = 0;
        if (worker->has_served)
            loop_poll_for(loop, busy_poll_us);
    }
    worker->has_served = false;
}

/* Draining */

static void continue_drain(struct timer *timer)
{
    struct worker *worker = CONTAINER_OF(timer, struct worker, housekeeping);
    review_clients(worker);
    if (worker->loop.now_us - worker->drain_began_us >= worker->settings->config.proxy.drain_timeout_us) {
        worker->drain_ended_us = worker->drain_ended_us ? worker->drain_ended_us : worker->loop.now_us;
        if (!list_is_empty(&worker->state.sessions))
            log_warning("drain_timeout has passed; closing %zu clients", atomic_load(&worker->load));
        list_each(item, &worker->state.sessions)
            client_close(CONTAINER_OF(item, struct session, in_worker), BYTES(""));
        linger_close_all(&worker->lingerers);
    }
    shedding_check(worker);
    bool has_jobs =
        !list_is_empty(&worker->state.background_jobs) &&
        (!worker->drain_ended_us || worker->loop.now_us - worker->drain_ended_us < BACKGROUND_JOBS_US);
    if (list_is_empty(&worker->state.sessions) && worker->lingerers.count == 0 && !has_jobs)
        loop_post(worker->state.shared->main_loop, worker->listener.drained, worker->listener.context);
    else
        timer_start(&worker->loop, timer, DRAIN_TICK_US, continue_drain);
}

/* Letters to the main thread */

static void ask_urgently(void *context)
{
    const struct worker *worker = context;
    worker->listener.wants_topology(worker->listener.context, true);
}

static void ask_in_passing(void *context)
{
    const struct worker *worker = context;
    worker->listener.wants_topology(worker->listener.context, false);
}

static void ask_monitor(struct router *router, bool urgent)
{
    struct worker *worker = CONTAINER_OF(router, struct worker, state.router);
    loop_post(worker->state.shared->main_loop, urgent ? ask_urgently : ask_in_passing, worker);
}

/* Letters to a worker */

struct adoption {
    struct worker *worker;
    struct arrival arrival;
    bool is_put_off;
};

static void take_adoption(void *context)
{
    struct adoption *adoption = context;
    if (adoption->is_put_off)
        adoption->worker->put_off--;
    client_open(adoption->worker, adoption->arrival);
    free(adoption);
}

void worker_adopt(struct worker *worker, const struct worker *caller, struct arrival arrival)
{
    atomic_fetch_add(&worker->load, 1);
    /* A letter waits for the next turn, by when a client that left before this one came is gone. It keeps a
     * descriptor meanwhile, so only as many may wait as may linger. */
    if (worker == caller && (client_has_room(worker) || worker->put_off >= worker->lingerers.most)) {
        client_open(worker, arrival);
        return;
    }
    if (worker == caller)
        worker->put_off++;
    struct adoption *adoption = memory_new(sizeof *adoption);
    *adoption = (struct adoption){worker, arrival, worker == caller};
    loop_post(&worker->loop, take_adoption, adoption);
}

struct change {
    struct worker *worker;
    struct settings *settings;
};

static void take_change(void *context)
{
    struct change *change = context;
    struct worker *worker = change->worker;
    settings_replace(worker->settings, change->settings);
    worker->state.router.tls = worker->settings->node_tls;
    worker_state_configure(&worker->state);
    free(change);
}

void worker_configure(struct worker *worker, const struct settings *settings)
{
    struct change *change = memory_new(sizeof *change);
    *change = (struct change){worker, settings_copy(settings)};
    loop_post(&worker->loop, take_change, change);
}

struct new_facts {
    struct worker *worker;
    struct cluster_facts facts;
};

static void take_facts(void *context)
{
    struct new_facts *letter = context;
    worker_state_take_facts(&letter->worker->state, &letter->facts);
    catalog_release(letter->facts.catalog);
    topology_release(letter->facts.topology);
    free(letter);
}

void worker_inform(struct worker *worker, const struct cluster_facts *facts)
{
    struct new_facts *letter = memory_new(sizeof *letter);
    *letter = (struct new_facts){worker, *facts};
    catalog_retain(facts->catalog);
    if (facts->topology)
        topology_retain(facts->topology);
    loop_post(&worker->loop, take_facts, letter);
}

static void begin_drain(void *context)
{
    struct worker *worker = context;
    worker->state.draining = true;
    worker->drain_began_us = worker->loop.now_us;
    timer_start(&worker->loop, &worker->housekeeping, 0, continue_drain);
}

void worker_drain(struct worker *worker)
{
    loop_post(&worker->loop, begin_drain, worker);
}

static void leave_loop(void *context)
{
    ev_break(((struct worker *)context)->loop.ev, EVBREAK_ALL);
}

void worker_stop(struct worker *worker)
{
    loop_post(&worker->loop, leave_loop, worker);
    pthread_join(worker->thread, NULL);
}

/* Life */

static void *run(void *context)
{
    struct worker *worker = context;
    prctl(PR_SET_NAME, "respan-worker");
    prctl(PR_SET_TIMERSLACK, 1000UL); /* the usual 50 microseconds would be a large part of each pause */
    timer_start(&worker->loop, &worker->housekeeping, US_PER_S, keep_house);
    ev_run(worker->loop.ev, 0);
    worker_state_destroy(&worker->state);
    words_free(&worker->words);
    pool_trim();
    return NULL;
}

struct worker *worker_create(const struct settings *settings, struct shared_state *shared,
                             struct worker_listener listener, size_t files)
{
    struct worker *worker = memory_aligned(_Alignof(struct worker), sizeof *worker);
    if (!loop_init(&worker->loop)) {
        free(worker);
        return NULL;
    }
    size_t spare_files = MAX_OF(FEWEST_SPARE_FILES, MIN_OF(files / 4, MOST_SPARE_FILES));
    spare_files =
        MAX_OF(spare_files, MIN_OF(SPARE_FILES_OF_WORKER * settings->config.proxy.workers, files / 2));
    worker->files_for_clients = files > spare_files ? files - spare_files : 1;
    worker->loop.before_wait = before_wait;
    worker->settings = settings_copy(settings);
    worker->listener = listener;
    linger_init(&worker->lingerers, &worker->loop, 1 + spare_files / 4 / settings->config.proxy.workers);
    worker_state_init(&worker->state, &worker->loop, &worker->settings->config, shared);
    worker->state.router.tls = worker->settings->node_tls;
    worker->state.router.ask_monitor = ask_monitor;
    return worker;
}

bool worker_start(struct worker *worker)
{
    return pthread_create(&worker->thread, NULL, run, worker) == 0;
}

void worker_destroy(struct worker *worker)
{
    loop_destroy(&worker->loop);
    settings_free(worker->settings);
    free(worker);
}
