#include "discovery/seeds.h"

#define SHORT_GAP_US US_PER_S /* between questions to a seed, while a node cannot be reached */
#define LONG_GAP_US (30 * US_PER_S)

void seeds_note(struct seeds *seeds, const struct config *config, const struct address *address,
                const char id[NODE_ID_SIZE])
{
    for (size_t i = 0; i < config->cluster.seeds.count; i++) {
        struct endpoint *known = &seeds->known[i];
        if (!address_equal(&config->cluster.seeds.items[i], address))
            continue;
        known->address = *address;
        memcpy(known->id, id, NODE_ID_SIZE);
    }
}

/* Empty if nobody has answered there, which a reload can bring about. */
static const char *id_at(const struct seeds *seeds, const struct config *config, size_t index)
{
    const struct endpoint *known = &seeds->known[index];
    return address_equal(&known->address, &config->cluster.seeds.items[index]) ? known->id : "";
}

static bool misses_a_node(const struct router *router)
{
    for (size_t i = 0; i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        if (node && node->listed && !node->failed && (node->failures > 0 || node->opening > 0))
            return true;
    }
    return false;
}

/* If so, there may be a replica that nobody can reach, which the monitor would not notice. */
static bool relies_on_a_seed(const struct router *router)
{
    for (size_t i = 0; i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        if (node && node->listed && node->seed.host[0] && address_equal(&node->preferred, &node->seed) &&
            !address_equal(&node->seed, &node->endpoint.address))
            return true;
    }
    return false;
}

/* Containers that are made anew can come up behind other ports, or with other ids. */
bool seeds_is_due(struct seeds *seeds, const struct router *router, size_t index, bool is_doubted)
{
    int64_t waited_us = router->loop->now_us - seeds->asked_us[index];
    if (waited_us < SHORT_GAP_US)
        return false;
    const struct node *announcer = router_listed_at(router, &router->config->cluster.seeds.items[index]);
    if (announcer && announcer->failures == 0)
        return false;
    bool is_known = topology_find(router->topology, id_at(seeds, router->config, index));
    bool is_due = misses_a_node(router) || (!is_known && waited_us >= LONG_GAP_US) ||
                  ((!is_known || is_doubted) && relies_on_a_seed(router));
    if (is_due)
        seeds->asked_us[index] = router->loop->now_us;
    return is_due;
}

void seeds_mark(const struct seeds *seeds, const struct config *config, struct topology *view)
{
    for (size_t i = config->cluster.seeds.count; i-- > 0;) {
        const struct topology_node *node = topology_find(view, id_at(seeds, config, i));
        if (node)
            view->nodes[node - view->nodes].seed = seeds->known[i].address;
    }
}
