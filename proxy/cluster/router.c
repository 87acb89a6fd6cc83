#include "cluster/router.h"

#include "base/memory.h"
#include "base/random.h"
#include "cluster/link.h"
#include "cluster/reach.h"
#include "cluster/reconcile.h"
#include "resp/value.h"

#include <stdio.h>

#define HINT_INTERVAL_US (50 * US_PER_MS)
#define FIRST_REDIAL_US (10 * US_PER_MS)
#define LONGEST_REDIAL_US (500 * US_PER_MS)
#define OPEN_MEMORY_US US_PER_S
#define IDLE_LINK_US (30 * US_PER_S)

enum {
    MAX_NODES = 2 * TOPOLOGY_MAX_NODES
};

void router_init(struct router *router, struct loop *loop, const struct config *config)
{
    memset(router, 0, sizeof *router);
    router->loop = loop;
    router->config = config;
    router->any = router->home = NO_NODE;
    memset(router->owner, 0xff, sizeof router->owner);
    list_init(&router->links);
    list_init(&router->troubled_flows);
    list_init(&router->waiters);
}

void router_destroy(struct router *router)
{
    timer_stop(router->loop, &router->deadline_tick);
    timer_stop(router->loop, &router->retry);
    for (size_t i = 0; i < router->node_capacity; i++)
        free(router->nodes[i]);
    free(router->nodes);
    topology_release(router->topology);
}

static bool is_at(const struct node *node, const struct address *address)
{
    return node->endpoint.address.port == address->port &&
           (strcmp(node->endpoint.address.host, address->host) == 0 ||
            strcmp(node->endpoint.ip, address->host) == 0);
}

static bool is_same_node(const struct node *node, const struct endpoint *endpoint)
{
    if (endpoint->id[0])
        return strcmp(node->endpoint.id, endpoint->id) == 0;
    bool answers_there = !node->endpoint.id[0] || (node->listed && !node->failed && node->failures == 0);
    return answers_there && is_at(node, &endpoint->address);
}

void node_set_endpoint(struct node *node, const struct endpoint *endpoint)
{
    node->endpoint = *endpoint;
    address_format(&endpoint->address, node->name);
}

struct node *router_node(struct router *router, const struct endpoint *endpoint)
{
    size_t gap = router->node_capacity;
    for (size_t i = router->node_capacity; i-- > 0;) {
        if (!router->nodes[i])
            gap = i;
        else if (is_same_node(router->nodes[i], endpoint))
            return router->nodes[i];
    }
    if (gap == MAX_NODES)
        return NULL;
    if (gap == router->node_capacity) {
        router->nodes = memory_resize(router->nodes, ++router->node_capacity * sizeof(struct node *));
    }
    struct node *node = memory_new(sizeof *node);
    node_set_endpoint(node, endpoint);
    node->index = (uint16_t)gap;
    node->replica = NO_NODE;
    router_begin_term(router, node);
    router->nodes[gap] = node;
    return node;
}

struct node *router_listed_at(const struct router *router, const struct address *address)
{
    struct node *found = NULL;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (node && node->listed && is_at(node, address) && (!found || router_is_well(router, node)))
            found = node;
    }
    return found;
}

void router_set_owner(struct router *router, uint16_t slot, struct node *node)
{
    struct node *old = router_owner(router, slot);
    if (old == node)
        return;
    if (old)
        old->slot_count--;
    if (node && node->slot_count++ == 0)
        node->first_slot = slot;
    router->owner[slot] = node ? node->index : NO_NODE;
    router->version++;
}

struct slot_set router_find_slots(const struct router *router, bool (*test)(const struct node *node))
{
    struct slot_set found = {0};
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++) {
        const struct node *owner = router_owner(router, (uint16_t)slot);
        if (owner && test(owner))
            slot_set_add(&found, (uint16_t)slot);
    }
    return found;
}

/* The primary with the lowest id: a rule without memory, so that all workers and proxies come to agree. */
static struct node *choose_home(struct router *router)
{
    struct node *home = NULL;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (node)
            node->is_passed_over |= node->failed || node_keeps_failing(node);
        if (node_may_be_home(node) && !node->is_passed_over &&
            (!home || strcmp(node->endpoint.id, home->endpoint.id) < 0))
            home = node;
    }
    home = home ? home : router_any(router);
    if (home && home->index != router->home) {
        router->version += router->home != NO_NODE;
        router->home = home->index;
        router->home_since_us = router->loop->now_us;
    }
    return home;
}

static void review_home(struct router *router)
{
    if (router->home != NO_NODE)
        choose_home(router);
}

static void adopt(struct router *router)
{
    reconcile_router(router, router->topology);
    reach_check_moves(router);
    review_home(router);
    if (router->loop->now_us - router->last_redirect_us > OPEN_MEMORY_US) {
        memset(&router->open, 0, sizeof router->open);
        router->patched = false;
    }
}

static void release_waiters(struct router *router, int64_t read_us)
{
    struct list *first = NULL;
    while ((first = router->waiters.next) != &router->waiters) {
        struct refresh_waiter *waiter = CONTAINER_OF(first, struct refresh_waiter, in_router);
        if (waiter->asked_us >= read_us)
            break;
        list_remove(first);
        waiter->done(waiter);
    }
    if (!list_is_empty(&router->waiters))
        router->ask_monitor(router, true);
}

bool router_update(struct router *router, struct topology *topology, int64_t read_us)
{
    bool changed = topology && topology != router->topology;
    if (changed) {
        topology_release(router->topology);
        router->topology = topology_retain(topology);
        router->topologies++;
    }
    /* A redirect that came after the read began is newer than its result. */
    if (changed || (router->topology && router->patched && read_us > router->last_redirect_us))
        adopt(router);
    release_waiters(router, read_us);
    return changed;
}

static void note_patch(struct router *router)
{
    router->patched = true;
    router->last_redirect_us = router->loop->now_us;
}

void router_mark_open(struct router *router, uint16_t slot)
{
    slot_set_add(&router->open, slot);
    note_patch(router);
}

void router_redirect(struct router *router, uint16_t slot, struct node *node, bool half_moved)
{
    if (half_moved) {
        router->counters.asked++;
        router_mark_open(router, slot);
        return;
    }
    router->counters.moved++;
    slot_set_remove(&router->open, slot);
    router_set_owner(router, slot, node);
    note_patch(router);
    router_doubt(router);
}

bool router_is_well(const struct router *router, const struct node *node)
{
    return !node->failed && (node->failures == 0 || node->redial_us + US_PER_S < router->loop->now_us) &&
           node->slow_until_us <= router->loop->now_us;
}

bool router_is_backing_off(const struct router *router, const struct node *node, bool for_private_link)
{
    int64_t now_us = router->loop->now_us;
    bool keeps_failing = node_keeps_failing(node) && now_us < node->redial_us + US_PER_S;
    return now_us < node->redial_us || (for_private_link && keeps_failing && node->opening > 0);
}

struct node *router_any(struct router *router)
{
    struct node *fallback = NULL;
    size_t start = router->any == NO_NODE ? random_next() % MAX_NODES : router->any;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[(start + i) % router->node_capacity];
        if (!node || node->slot_count == 0)
            continue;
        if (router_is_well(router, node)) {
            router->any = node->index;
            return node;
        }
        fallback = fallback ? fallback : node;
    }
    router->any = NO_NODE;
    return fallback;
}

struct node *router_any_guarded(struct router *router)
{
    struct node *any = router_any(router);
    for (size_t i = 0; any && i < router->node_capacity; i++) {
        struct node *node = router->nodes[(any->index + i) % router->node_capacity];
        if (node && node_is_among(node, &router->guarded) && router_is_well(router, node))
            return node;
    }
    return any;
}

struct node *router_home(struct router *router)
{
    struct node *home = router->home == NO_NODE ? NULL : router->nodes[router->home];
    return node_may_be_home(home) && !node_keeps_failing(home) ? home : choose_home(router);
}

void router_note_loading(struct router *router, struct node *node)
{
    if (node_may_be_home(node))
        node->is_passed_over = node->is_loading = true;
    review_home(router);
}

struct node *router_replica(struct router *router, const struct node *primary)
{
    struct node *replica = primary->replica == NO_NODE ? NULL : router->nodes[primary->replica];
    return replica && router_is_well(router, replica) ? replica : NULL;
}

void router_doubt(struct router *router)
{
    if (!router->ask_monitor || router->loop->now_us - router->last_hint_us < HINT_INTERVAL_US)
        return;
    router->last_hint_us = router->loop->now_us;
    router->ask_monitor(router, false);
}

void router_await_refresh(struct router *router, struct refresh_waiter *waiter)
{
    bool first = list_is_empty(&router->waiters);
    waiter->asked_us = clock_us();
    list_append(&router->waiters, &waiter->in_router);
    if (first)
        router->ask_monitor(router, true);
}

void router_note_failure(struct router *router, struct node *node, const char *cause)
{
    router->counters.link_failures++;
    router_doubt(router);
    if (node->redial_us > router->loop->now_us)
        return; /* its other links are failing for the same reason */
    if (node->failures == 0 || strncmp(node->last_failure, cause, sizeof node->last_failure - 1) != 0)
        log_warning("node %s: %s", node->name, cause);
    (void)snprintf(node->last_failure, sizeof node->last_failure, "%s", cause);
    int64_t pause_us = MIN_OF(FIRST_REDIAL_US << MIN_OF(node->failures, 10), LONGEST_REDIAL_US);
    node->redial_us = router->loop->now_us + random_jitter(pause_us);
    node->failures++;
}

void router_note_success(struct node *node)
{
    node->failures = 0;
    node->redial_us = 0;
}

void router_begin_term(struct router *router, struct node *node)
{
    router->last_term = (uint16_t)(router->last_term % UINT16_MAX + 1);
    node->term = router->last_term;
    node->history = 0;
}

uint64_t router_note_info(struct router *router, struct node *node, struct bytes info)
{
    struct bytes run_id = resp_info_field(info, "run_id");
    if (run_id.length == 0) {
        node->process = node->process ? node->process : UNNAMED_PROCESS;
        return 0;
    }
    uint64_t process = bytes_hash(run_id, 0);
    bool is_primary = bytes_is(resp_info_field(info, "role"), "master");
    uint64_t history = is_primary ? bytes_hash(resp_info_field(info, "master_replid"), 0) : 0;
    /* Two failovers can fall between two reads of the topology. A first replica brings a new id too, but only
     * a promotion keeps the old one. */
    bool was_promoted = !bytes_is(resp_info_field(info, "second_repl_offset"), "-1");
    if ((node->process != 0 && process != node->process) ||
        (node->history != 0 && history != node->history && (was_promoted || !is_primary)))
        router_begin_term(router, node);
    node->process = process;
    node->history = history;
    return process;
}

/* It holds nothing of a client's, and its lane can open another. On a detour that may take this link, which
 * vouches for the address while the node is busy. */
static bool is_replaceable(const struct link *link)
{
    return link->state == LINK_READY && list_is_empty(&link->calls) && !link->lane->owner &&
           (link->use != LINK_PRIVATE || list_is_linked(&link->in_spares)) && !link->lane->listener.pushed &&
           !lane_keeps_links(link->lane) && !reach_is_detour(link);
}

void router_tidy(struct router *router)
{
    int64_t now_us = router->loop->now_us;
    links_each(link, router) {
        bool has_left = router->topology && !link->node->listed && link->node->slot_count == 0;
        bool spare =
            list_is_linked(&link->in_spares) && !link->lane->listener.pushed && !lane_keeps_links(link->lane);
        int64_t idle_us = list_is_empty(&link->calls) ? now_us - link->quiet_since_us : 0;
        if ((spare && idle_us > IDLE_LINK_US) || (has_left && idle_us > US_PER_S))
            link_close(link, "it is no longer used");
        else if ((link->found_busy || reach_is_doubted(link)) && is_replaceable(link))
            link_close(link, "its node could not say who it is");
        else if (reach_is_astray(link))
            link_close(link, "its node answers at another address");
    }
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (node && !node->listed && node->slot_count == 0 && node->references == 0 &&
            node->redial_us + IDLE_LINK_US < now_us) {
            free(node);
            router->nodes[i] = NULL;
        }
    }
    reach_check_moves(router);
    review_home(router);
    if (router->patched)
        router_doubt(router);
}
