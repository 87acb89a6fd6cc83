#include "session/shared_state.h"

#include "base/memory.h"
#include "session/session.h"

#include <stdlib.h>

void shared_state_add_feature(struct shared_state *shared, struct feature *feature)
{
    if (shared->feature_count == MAX_FEATURES ||
        (feature->session_ends && shared->session_feature_count == MAX_SESSION_FEATURES)) {
        log_error("there are too many features; raise the limits in session/feature.h");
        abort();
    }
    feature->index = shared->feature_count++;
    shared->features[feature->index] = feature;
    if (feature->session_ends) {
        feature->session_index = shared->session_feature_count++;
        shared->session_features[feature->session_index] = feature;
    }
    shared->states[feature->index] = memory_new(feature->shared_size);
    if (feature->process_starts)
        feature->process_starts(shared->states[feature->index]);
}

void shared_state_stop_features(struct shared_state *shared)
{
    for (size_t i = 0; i < shared->feature_count; i++) {
        if (shared->features[i]->process_stops)
            shared->features[i]->process_stops(shared->states[i]);
        free(shared->states[i]);
    }
}

static void come_home(void *context)
{
    struct tour *tour = context;
    struct shared_state *shared = tour->shared;
    tour->finish(tour);
    buffer_free(&tour->text);
    free(tour);
    atomic_fetch_sub(&shared->tours, 1);
}

static void make_stop(void *context)
{
    struct tour *tour = context;
    struct shared_state *shared = tour->shared;
    if (tour->visit)
        tour->visit(tour, shared->workers[tour->stop]);
    if (++tour->stop == shared->worker_count)
        loop_post(tour->origin, come_home, tour);
    else
        loop_post(shared->workers[tour->stop]->loop, make_stop, tour);
}

static void prepare(void *context)
{
    struct tour *tour = context;
    tour->prepare(tour);
    loop_post(tour->shared->workers[0]->loop, make_stop, tour);
}

void tour_start(struct tour *tour, struct shared_state *shared, struct loop *origin)
{
    tour->shared = shared;
    tour->origin = origin;
    tour->stop = 0;
    atomic_fetch_add(&shared->tours, 1);
    if (tour->prepare)
        loop_post(shared->main_loop, prepare, tour);
    else
        loop_post(shared->workers[0]->loop, make_stop, tour);
}

static void forget_request(struct request *request)
{
    ((struct tour *)request->job)->request = NULL;
}

void tour_start_for(struct tour *tour, struct request *request)
{
    struct worker_state *worker = request->session->worker;
    tour->request = request;
    request_set_job(request, tour, forget_request);
    tour_start(tour, worker->shared, worker->loop);
}
