#include "cluster/reconcile.h"

#include "base/memory.h"
#include "base/random.h"
#include "cluster/link.h"

#define DEPOSED_US (30 * US_PER_S)

static void close_links_to(struct router *router, const struct node *node, const char *cause)
{
    links_each(link, router) {
        if (link->node == node)
            link_close(link, cause);
    }
}

static struct node *adopt_node(struct router *router, const struct topology_node *listed)
{
    struct node *node = router_node(router, &listed->endpoint);
    if (!node)
        return NULL;
    /* A host name that gossip has only now delivered is no move. */
    bool moved = node->endpoint.address.port != listed->endpoint.address.port ||
                 (node->endpoint.ip[0] && listed->endpoint.ip[0] &&
                  strcmp(node->endpoint.ip, listed->endpoint.ip) != 0);
    node->moves += moved;
    if (moved || !address_equal(&node->seed, &listed->seed))
        router_note_success(node);
    node->seed = listed->seed;
    node_set_endpoint(node, &listed->endpoint);
    node->listed = true;
    bool is_primary =
        listed->is_primary && (listed->slot_count > 0 || node->deposed_until_us <= router->loop->now_us);
    if (node->is_primary && !is_primary)
        router_begin_term(router, node);
    node->is_primary = is_primary;
    node->failed = listed->failed;
    return node;
}

/* Just after a failover, some nodes list the old primary as one without slots. Its keys must
 * not count twice. */
static void note_failovers(struct router *router, const struct topology *topology)
{
    for (size_t i = 0; i < topology->node_count; i++) {
        const struct topology_node *listed = &topology->nodes[i];
        struct node *node = router_node(router, &listed->endpoint);
        if (!node)
            continue;
        const struct topology_node *former =
            listed->slot_count > 0 ? topology_find(topology, node->follows) : NULL;
        struct node *deposed = former ? router_node(router, &former->endpoint) : NULL;
        if (deposed)
            deposed->deposed_until_us = router->loop->now_us + DEPOSED_US;
        const char *follows = listed->primary == NO_NODE ? "" : topology->nodes[listed->primary].endpoint.id;
        bytes_to_string(bytes_of(follows), node->follows, sizeof node->follows);
    }
}

/* Each worker picks at random among a primary's replicas, which spreads the reads. */
static void choose_replicas(const struct topology *topology, struct node **nodes)
{
    uint16_t *candidates = memory_array(topology->node_count, sizeof *candidates);
    for (size_t i = 0; i < topology->node_count; i++) {
        uint16_t primary = topology->nodes[i].primary;
        if (primary != NO_NODE && nodes[primary] && nodes[i] && !nodes[i]->failed && !nodes[i]->is_primary &&
            random_next() % ++candidates[primary] == 0)
            nodes[primary]->replica = nodes[i]->index;
    }
    free(candidates);
}

void reconcile_router(struct router *router, const struct topology *topology)
{
    for (size_t i = 0; i < router->node_capacity; i++) {
        if (router->nodes[i]) {
            router->nodes[i]->listed = false;
            router->nodes[i]->replica = NO_NODE;
        }
    }
    note_failovers(router, topology);
    struct node **nodes = memory_array(topology->node_count, sizeof(struct node *));
    for (size_t i = 0; i < topology->node_count; i++)
        nodes[i] = adopt_node(router, &topology->nodes[i]);
    choose_replicas(topology, nodes);
    for (unsigned slot = SLOT_COUNT; slot-- > 0;) {
        struct node *owner = topology->owner[slot] == NO_NODE ? NULL : nodes[topology->owner[slot]];
        router_set_owner(router, (uint16_t)slot, owner);
        if (owner)
            owner->first_slot = (uint16_t)slot;
    }
    free(nodes);

    /* Calls that wait on a hung node must not wait on once the cluster has replaced it. */
    for (size_t i = 0; i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        if (node && node->listed && node->failed && node->slot_count == 0)
            close_links_to(router, node, "the cluster has marked it as failed");
    }
}
