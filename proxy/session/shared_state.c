#include "session/shared_state.h"

#include "base/memory.h"
#include "session/session.h"

#include <stdlib.h>

void fleet_add_feature(struct fleet *fleet, struct feature *feature)
{
    if (fleet->feature_count == MAX_FEATURES ||
        (feature->session_ends && fleet->session_feature_count == MAX_SESSION_FEATURES)) {
        log_error("there are too many features; raise the limits in session/feature.h");
        abort();
    }
    feature->index = fleet->feature_count++;
    fleet->features[feature->index] = feature;
    if (feature->session_ends) {
        feature->session_index = fleet->session_feature_count++;
        fleet->session_features[feature->session_index] = feature;
    }
    fleet->states[feature->index] = memory_new(feature->shared_size);
    if (feature->process_starts)
        feature->process_starts(fleet->states[feature->index]);
}

void fleet_stop_features(struct fleet *fleet)
{
    for (size_t i = 0; i < fleet->feature_count; i++) {
        if (fleet->features[i]->process_stops)
            fleet->features[i]->process_stops(fleet->states[i]);
        free(fleet->states[i]);
    }
}

static void come_home(void *context)
{
    struct tour *tour = context;
    struct fleet *fleet = tour->fleet;
    tour->finish(tour);
    buffer_free(&tour->text);
    free(tour);
    atomic_fetch_sub(&fleet->tours, 1);
}

static void make_stop(void *context)
{
    struct tour *tour = context;
    struct fleet *fleet = tour->fleet;
    tour->visit(tour, tour->main_loop_only ? NULL : fleet->services[tour->stop]);
    if (tour->main_loop_only || ++tour->stop == fleet->service_count)
        loop_post(tour->origin, come_home, tour);
    else
        loop_post(fleet->services[tour->stop]->loop, make_stop, tour);
}

void tour_start(struct tour *tour, struct fleet *fleet, struct loop *origin)
{
    tour->fleet = fleet;
    tour->origin = origin;
    tour->stop = 0;
    atomic_fetch_add(&fleet->tours, 1);
    loop_post(tour->main_loop_only ? fleet->main_loop : fleet->services[0]->loop, make_stop, tour);
}

static void forget_request(struct request *request)
{
    ((struct tour *)request->job)->request = NULL;
}

void tour_start_for(struct tour *tour, struct request *request)
{
    struct service *service = request->session->service;
    tour->request = request;
    request_set_job(request, tour, forget_request);
    tour_start(tour, service->fleet, service->loop);
}
