/* One node's view of the cluster, read from CLUSTER NODES. Immutable, and shared between threads. No I/O. */
#pragma once

#include "cluster/slot.h"
#include "net/address.h"

#include <stdatomic.h>

enum {
    NODE_ID_SIZE = 41,
    NODE_IP_SIZE = 46,
    TOPOLOGY_MAX_NODES = 8192,
    NO_NODE = UINT16_MAX,
};

/* Who a node is and how to reach it. */
struct endpoint {
    char id[NODE_ID_SIZE];  /* empty if only the address is known */
    char ip[NODE_IP_SIZE];  /* may be empty */
    struct address address; /* the announced host name if there is one, else the IP address */
};

struct topology_node {
    struct endpoint endpoint;
    struct address seed; /* one at which it has answered, if the monitor knows any */
    uint64_t epoch;
    uint16_t primary; /* the index of the node that it replicates, or NO_NODE */
    uint16_t slot_count;
    bool is_primary;
    bool suspected; /* the reporting node cannot reach it */
    bool failed;    /* a majority cannot reach it */
};

/* A slot that the reporting node is importing or migrating. */
struct topology_mark {
    uint16_t slot;
    bool importing;
    char peer[NODE_ID_SIZE];
};

struct topology {
    atomic_uint references;
    struct topology_node *nodes; /* sorted by id; nodes still in handshake are left out */
    size_t node_count;
    struct topology_mark *marks;
    size_t mark_count;
    uint16_t myself;            /* the reporting node */
    uint16_t owner[SLOT_COUNT]; /* an index into `nodes`, or NO_NODE */
};

/* `asked` stands in for the reporting node's address when it does not know its own.
 * Returns one reference, or NULL if the text is malformed. */
struct topology *topology_parse(struct bytes text, const struct address *asked);

struct topology *topology_retain(struct topology *topology);

/* Takes NULL too. */
void topology_release(struct topology *topology);

/* Returns NULL if there is no such node. */
const struct topology_node *topology_find(const struct topology *topology, const char *id);

/* Whether both are views of one cluster. */
bool topology_share_a_node(const struct topology *a, const struct topology *b);

bool topology_has_slots(const struct topology *view);

/* A node that comes back on another IP address goes on naming its old one, and only its peers know better.
 * So this gives the reporting node the one that it has in `current`, and returns whether it named another.
 * Call it before the view is shared. */
bool topology_keep_own_ip(struct topology *view, const struct topology *current);

/* Whether both route alike: the same nodes, addresses, roles, epochs, failures and owners. */
bool topology_equal(const struct topology *a, const struct topology *b);

/* Whether `view` lacks something that `current` already knows, and so must not replace it. */
bool topology_is_behind(const struct topology *view, const struct topology *current);

/* Whether the reporting node reaches most of the primaries that own slots. */
bool topology_has_majority(const struct topology *view);
