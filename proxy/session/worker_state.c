#include "session/worker_state.h"

#include "base/memory.h"
#include "session/identity.h"
#include "session/session.h"

void service_init(struct service *service, struct loop *loop, const struct config *config,
                  struct fleet *fleet)
{
    service->loop = loop;
    service->config = config;
    service->fleet = fleet;
    router_init(&service->router, loop, config);
    service->own_lane = (struct lane){.router = &service->router, .user = LANE_PROXY, .protocol = 2};
    passwords_init(&service->passwords, &service->router);
    flow_init(&service->own_flow, &service->router);
    list_init(&service->sessions);
    list_init(&service->identities);
    list_init(&service->chores);
    service->anonymous = identity_new_anonymous(service);
    service->part_of_slot = memory_array(SLOT_COUNT, sizeof *service->part_of_slot);
    service->command_counters = memory_array(MAX_COMMANDS, sizeof *service->command_counters);
    for (size_t i = 0; i < fleet->feature_count; i++) {
        service->states[i] = memory_new(fleet->features[i]->worker_size);
        if (fleet->features[i]->worker_starts)
            fleet->features[i]->worker_starts(service);
    }
}

void service_destroy(struct service *service)
{
    flow_cancel_all(&service->own_flow, NULL);
    for (size_t i = 0; i < service->fleet->feature_count; i++) {
        if (service->fleet->features[i]->worker_stops)
            service->fleet->features[i]->worker_stops(service);
        free(service->states[i]);
    }
    for (struct list *item = NULL; (item = list_pop(&service->chores));) {
        struct chore *chore = CONTAINER_OF(item, struct chore, in_service);
        log_error("stopping while a pop for a client that has left is unfinished; an element may be lost");
        chore->abandon(chore);
    }
    identities_destroy(service);
    lane_destroy(&service->own_lane);
    passwords_destroy(&service->passwords);
    loop_drain(service->loop);
    router_destroy(&service->router);
    service_trim(service);
    free(service->part_of_slot);
    free(service->command_counters);
}

void service_take_news(struct service *service, const struct cluster_news *news,
                       const struct catalog *catalog)
{
    bool was_ready = service_is_ready(service);
    bool was_open = service->news.open_access;
    service->news = *news;
    service->catalog = catalog;
    bool changed = router_update(&service->router, news->topology, news->read_us);
    for (size_t i = 0; changed && i < service->fleet->feature_count; i++)
        if (service->fleet->features[i]->worker_sees_topology)
            service->fleet->features[i]->worker_sees_topology(service);
    if (was_ready && !changed && was_open == news->open_access)
        return;
    list_each(item, &service->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_service);
        if (!was_ready)
            session_wake(session);
        if (changed)
            session_note_topology(session);
        if (!session_is_signed_in(session) &&
            (session_has_mode(session, MODE_SUBSCRIBED | MODE_TRACKING) || session_is_blocked(session)))
            session_doom(session, "its user may no longer sign in");
    }
}

struct counters service_count(const struct service *service)
{
    struct counters counters = service->counters;
    for (size_t i = 0; i < service->fleet->feature_count; i++)
        if (service->fleet->features[i]->add_counters)
            service->fleet->features[i]->add_counters(service, &counters);
    return counters;
}

void service_tidy(struct service *service)
{
    router_tidy(&service->router);
    identities_check(service);
}

void service_trim(struct service *service)
{
    buffer_free(&service->scratch);
    words_free(&service->reread);
}

struct args service_reread(struct service *service, struct slice wire)
{
    struct words *words = &service->reread;
    if (EXACT_MEMORY)
        words_free(words);
    words_parse(words, wire.bytes);
    return (struct args){words->items, words->count, {words->wire, wire.block}};
}
