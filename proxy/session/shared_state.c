#include "session/shared_state.h"

#include "session/session.h"

#include <stdlib.h>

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
