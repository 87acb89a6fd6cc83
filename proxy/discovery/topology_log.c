#include "discovery/topology_log.h"

#include "base/log.h"

static const char *role_of(const struct topology_node *node)
{
    return node->is_primary ? "primary" : "replica";
}

static void log_node(const struct topology_node *before, const struct topology_node *after)
{
    char name[ADDRESS_TEXT_SIZE];
    const char *id = after->endpoint.id;
    address_format(&after->endpoint.address, name);
    if (!before) {
        log_info("topology: node %s (%.8s) joined as a %s", name, id, role_of(after));
        return;
    }
    if (!address_equal(&before->endpoint.address, &after->endpoint.address))
        log_info("topology: node %.8s is now at %s", id, name);
    if (before->is_primary != after->is_primary)
        log_info("topology: node %s (%.8s) is now a %s", name, id, role_of(after));
    if (before->failed != after->failed)
        log_write(after->failed ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO, "topology: node %s (%.8s) %s", name, id,
                  after->failed ? "has failed" : "is back");
}

static const char *owner_id(const struct topology *topology, unsigned slot)
{
    return topology->owner[slot] == NO_NODE ? "" : topology->nodes[topology->owner[slot]].endpoint.id;
}

void topology_log_changes(const struct topology *before, const struct topology *after)
{
    size_t served = 0;
    size_t moved = 0;
    size_t primaries = 0;
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++) {
        served += after->owner[slot] != NO_NODE;
        moved += before && strcmp(owner_id(before, slot), owner_id(after, slot)) != 0;
    }
    for (size_t i = 0; i < after->node_count; i++) {
        primaries += after->nodes[i].is_primary;
        if (before)
            log_node(topology_find(before, after->nodes[i].endpoint.id), &after->nodes[i]);
    }
    if (!before) {
        log_info("topology: %zu primaries and %zu replicas serve %zu of %d slots", primaries,
                 after->node_count - primaries, served, SLOT_COUNT);
        return;
    }
    for (size_t i = 0; i < before->node_count; i++) {
        const struct endpoint *endpoint = &before->nodes[i].endpoint;
        char name[ADDRESS_TEXT_SIZE];
        if (!topology_find(after, endpoint->id))
            log_info("topology: node %s (%.8s) left", address_format(&endpoint->address, name), endpoint->id);
    }
    if (moved > 0)
        log_info("topology: %zu slots changed owner; %zu of %d are served", moved, served, SLOT_COUNT);
}
