/* Whatever CLUSTER NODES says, a topology that is accepted is safe to route by. */
#include "cluster/topology.h"
#include "fuzz.h"

static void check_indexes(const struct topology *topology)
{
    size_t claimed = 0, owned = 0;
    assert(topology->myself < topology->node_count);
    for (size_t i = 0; i < topology->node_count; i++) {
        const struct topology_node *node = &topology->nodes[i];
        assert(node->primary == NO_NODE || node->primary < topology->node_count);
        assert(topology_find(topology, node->endpoint.id) == node);
        claimed += node->slot_count;
    }
    for (size_t slot = 0; slot < SLOT_COUNT; slot++) {
        assert(topology->owner[slot] == NO_NODE || topology->owner[slot] < topology->node_count);
        owned += topology->owner[slot] != NO_NODE;
    }
    assert(claimed == owned);
    for (size_t i = 0; i < topology->mark_count; i++)
        assert(topology->marks[i].slot < SLOT_COUNT);
}

static void check(struct bytes input)
{
    static const struct address asked = {.host = "127.0.0.1", .port = 7000};
    struct topology *topology = topology_parse(input, &asked);
    if (!topology)
        return;
    check_indexes(topology);
    struct topology *again = topology_parse(input, &asked);
    assert(topology_equal(topology, again) && !topology_is_behind(topology, again));
    assert(topology_has_majority(topology) == topology_has_majority(again));
    topology_release(again);
    topology_release(topology);
}
