#include "session/worker_state.h"

#include "base/memory.h"
#include "session/anonymous.h"
#include "session/identity.h"
#include "session/session.h"

#define SHORTEST_CHECK_US (10 * US_PER_MS)

static void check_sign_ins(struct timer *timer);

static void plan_sign_in_check(struct worker_state *worker)
{
    worker->sign_in_check_us = worker->config->cluster.sign_in_check_us;
    if (worker->sign_in_check_us > 0)
        timer_start(worker->loop, &worker->sign_in_check, MAX_OF(worker->sign_in_check_us, SHORTEST_CHECK_US),
                    check_sign_ins);
    else
        timer_stop(worker->loop, &worker->sign_in_check);
}

static void check_sign_ins(struct timer *timer)
{
    struct worker_state *worker = CONTAINER_OF(timer, struct worker_state, sign_in_check);
    identities_check(worker);
    anonymous_check(worker);
    plan_sign_in_check(worker);
}

void worker_state_configure(struct worker_state *worker)
{
    anonymous_configure(worker);
    if (worker->sign_in_check_us != worker->config->cluster.sign_in_check_us)
        plan_sign_in_check(worker);
}

void worker_state_init(struct worker_state *worker, struct loop *loop, const struct config *config,
                       struct shared_state *shared)
{
    worker->loop = loop;
    worker->config = config;
    worker->shared = shared;
    router_init(&worker->router, loop, config);
    worker->own = identity_new_standing(worker, LANE_PROXY, "default");
    worker->own_lane = identity_lane(worker->own, PLAIN_RESP2);
    worker->router.own_lane = worker->own_lane;
    passwords_init(&worker->passwords, &worker->router);
    flow_init(&worker->own_flow, &worker->router);
    list_init(&worker->sessions);
    list_init(&worker->identities);
    list_init(&worker->background_jobs);
    worker_state_configure(worker);
    worker->part_of_slot = memory_array(SLOT_COUNT, sizeof *worker->part_of_slot);
    worker->command_counters = memory_array(MAX_COMMANDS, sizeof *worker->command_counters);
    for (size_t i = 0; i < shared->feature_count; i++) {
        worker->states[i] = memory_new(shared->features[i]->worker_size);
        if (shared->features[i]->worker_starts)
            shared->features[i]->worker_starts(worker);
    }
}

void worker_state_destroy(struct worker_state *worker)
{
    timer_stop(worker->loop, &worker->sign_in_check);
    flow_cancel_all(&worker->own_flow, NULL);
    for (size_t i = 0; i < worker->shared->feature_count; i++) {
        if (worker->shared->features[i]->worker_stops)
            worker->shared->features[i]->worker_stops(worker);
        free(worker->states[i]);
    }
    for (struct list *item = NULL; (item = list_pop(&worker->background_jobs));) {
        struct background_job *job = CONTAINER_OF(item, struct background_job, in_worker);
        log_error("stopping while a pop for a client that has left is unfinished; an element may be lost");
        job->abandon(job);
    }
    identities_destroy(worker);
    passwords_destroy(&worker->passwords);
    loop_drain(worker->loop);
    router_destroy(&worker->router);
    catalog_release(worker->catalog);
    worker_state_trim(worker);
    free(worker->part_of_slot);
    free(worker->command_counters);
}

void worker_state_take_facts(struct worker_state *worker, const struct cluster_facts *facts)
{
    bool was_ready = worker_is_ready(worker);
    bool was_open = worker->facts.open_access;
    worker->facts = *facts;
    worker->router.is_locked_out = facts->is_locked_out;
    worker->router.unsure = facts->unsure;
    worker->router.guarded = facts->guarded;
    catalog_release(worker->catalog);
    worker->catalog = catalog_retain(facts->catalog);
    bool changed = router_update(&worker->router, facts->topology, facts->read_us);
    for (size_t i = 0; changed && i < worker->shared->feature_count; i++)
        if (worker->shared->features[i]->worker_sees_topology)
            worker->shared->features[i]->worker_sees_topology(worker);
    if (was_ready && !changed && was_open == facts->open_access)
        return;
    list_each(item, &worker->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        if (!was_ready)
            session_wake(session);
        if (changed)
            session_note_topology(session);
    }
    anonymous_review(worker);
    if (!was_ready) {
        anonymous_check(worker);
        identity_replace_links(worker->anonymous);
    }
}

struct counters worker_state_count(const struct worker_state *worker)
{
    struct counters counters = worker->counters;
    for (size_t i = 0; i < worker->shared->feature_count; i++)
        if (worker->shared->features[i]->add_counters)
            worker->shared->features[i]->add_counters(worker, &counters);
    return counters;
}

void worker_state_tidy(struct worker_state *worker)
{
    router_tidy(&worker->router);
    identities_tidy(worker);
    anonymous_tidy(worker);
    for (size_t i = 0; i < worker->shared->feature_count; i++)
        if (worker->shared->features[i]->worker_tidies)
            worker->shared->features[i]->worker_tidies(worker);
}

void worker_state_trim(struct worker_state *worker)
{
    buffer_free(&worker->scratch);
    words_free(&worker->reread);
}

struct args worker_reread(struct worker_state *worker, struct slice wire)
{
    struct words *words = &worker->reread;
    if (EXACT_MEMORY)
        words_free(words);
    words_parse(words, wire.bytes);
    return (struct args){words->items, words->count, {words->wire, wire.block}};
}
