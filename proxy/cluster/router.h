/* One thread's picture of the cluster: its nodes, who owns each slot, and every link to them.
 * The picture comes from the monitor's topologies, patched by redirects in between. */
#pragma once

#include "base/loop.h"
#include "cluster/topology.h"
#include "config/config.h"

#include <openssl/ssl.h>

#define UNNAMED_PROCESS 1 /* of a node that would not say; no later name will match it */

/* What the monitor has found out about a node: see discovery/open_access.h and discovery/editions.h. */
struct node_access {
    bool is_open;             /* on proof, when it was last asked */
    bool wants_password;      /* when it last said, or there was doubt */
    bool served_outsider;     /* on a new link that had not signed in; no better proof has come since */
    bool has_refused;         /* the proxy's own user. See discovery/lockout.h for this and the next */
    struct address let_in_at; /* may be empty */
    int64_t next_probe_us;
};

struct node_edition {
    uint64_t fingerprint; /* 0 until it has said */
    uint64_t process;     /* whose command table is known */
    int64_t next_fetch_us;
};

/* Lives while the topology names it, or a link or call refers to it. */
struct node {
    struct endpoint endpoint;
    char name[ADDRESS_TEXT_SIZE]; /* its address, for messages */
    uint16_t index;               /* in the router's `nodes`; reused when the node is gone */
    uint16_t slot_count, first_slot;
    uint16_t replica; /* the index of the replica that serves its reads, or NO_NODE */
    bool listed, is_primary, failed;
    bool lacks_myid;     /* it has refused CLUSTER MYID, so links ask CLUSTER NODES who it is */
    bool is_passed_over; /* as the home node: it has failed, and has yet to show that it serves again */
    bool is_loading;     /* which is why it is passed over */
    /* Not 0, and new whenever it may have lost writes: when it has restarted, or has ceased to be a primary.
     */
    uint16_t term;
    uint64_t process; /* as a link's, when it last said */
    uint64_t history; /* a hash of its replication id as a primary in this term; 0 if it has not said */
    size_t references;
    unsigned dials;    /* rotates through the addresses of its host name */
    unsigned failures; /* since its last handshake */
    unsigned opening;  /* links that have yet to finish their handshake */
    int64_t redial_us; /* no new link before then */
    int64_t slow_until_us;
    char follows[NODE_ID_SIZE]; /* the id of its primary, if it is a replica */
    int64_t deposed_until_us;   /* its replica has lately taken its place */
    char last_failure[256];
    struct address seed, preferred; /* see cluster/reach.h; either may be empty */
    unsigned moves, checked_moves;  /* changes of its announced address, and those that a link has followed */
    struct node_access access;
    struct node_edition edition;
};

struct router_counters {
    uint64_t moved, asked, retries, timeouts, unknown_outcomes, link_failures;
};

/* Waits for a topology that was read after it asked. */
struct refresh_waiter {
    struct list in_router;
    int64_t asked_us;
    void (*done)(struct refresh_waiter *waiter);
};

struct router {
    struct loop *loop;
    const struct config *config;
    SSL_CTX *tls;          /* NULL without TLS; the owner's */
    struct lane *own_lane; /* the owner's, for links that serve no client */

    /* Asks the monitor for a read that begins after now. Optional. */
    void (*ask_monitor)(struct router *router, bool urgent);

    struct topology *topology; /* NULL until the first arrives */
    uint64_t version;          /* rises whenever a route changes */
    struct node **nodes;       /* may have gaps */
    size_t node_capacity;
    uint16_t topologies; /* how many it has had; wraps round */
    uint16_t last_term;
    uint16_t any, home; /* the last choices of router_any and router_home, or NO_NODE */
    bool may_be_busy;   /* a link may have its `busy` set */
    bool is_locked_out; /* the cluster refuses the proxy's own user; the owner keeps this up to date */
    bool patched;       /* redirects have changed `owner` or `open` */
    int64_t last_redirect_us, last_hint_us;
    int64_t home_since_us;

    struct list links; /* walk them with links_each */
    struct list troubled_flows, waiters;
    size_t private_links, spare_links; /* the second are those of the first that are not lent */
    struct timer deadline_tick, retry;
    struct router_counters counters;

    uint16_t owner[SLOT_COUNT]; /* an index into `nodes`, or NO_NODE */
    struct slot_set open;       /* slots that were seen half moved */
    struct slot_set unsure;     /* those whose owners may refuse the proxy's own user; as `is_locked_out` */
    struct slot_set guarded;    /* those whose owners want a password of the default user; likewise */
};

/* `config` must outlive the router; its content may change between turns. */
void router_init(struct router *router, struct loop *loop, const struct config *config);

/* Every lane and flow must be gone, and the loop drained. */
void router_destroy(struct router *router);

/* Takes in the result of a read that began at `read_us`. Returns whether the topology changed. */
bool router_update(struct router *router, struct topology *topology, int64_t read_us);

/* Finds a node by id, or by address if the endpoint has no id; adds it if it is new. NULL if there are too
 * many. */
struct node *router_node(struct router *router, const struct endpoint *endpoint);

/* The node that the topology has at that address, or NULL. Of several, one that is well. */
struct node *router_listed_at(const struct router *router, const struct address *address);

void node_set_endpoint(struct node *node, const struct endpoint *endpoint);

/* `node` may be NULL. */
void router_set_owner(struct router *router, uint16_t slot, struct node *node);

/* Records a MOVED or, with `half_moved`, an ASK. */
void router_redirect(struct router *router, uint16_t slot, struct node *node, bool half_moved);
void router_mark_open(struct router *router, uint16_t slot);

/* Whether nothing has lately gone wrong with it. */
bool router_is_well(const struct router *router, const struct node *node);

/* Whether a new link must wait. A node that keeps failing gets one private link at a time, however many
 * clients want one. */
bool router_is_backing_off(const struct router *router, const struct node *node, bool for_private_link);

/* These return NULL if there is no such node. */
struct node *router_any(struct router *router);
struct node *router_any_guarded(struct router *router); /* or else any */
struct node *router_home(struct router *router);
struct node *router_replica(struct router *router, const struct node *primary);

static inline struct node *router_owner(const struct router *router, uint16_t slot)
{
    return router->owner[slot] == NO_NODE ? NULL : router->nodes[router->owner[slot]];
}

/* The slots of the nodes that pass the test. */
struct slot_set router_find_slots(const struct router *router, bool (*test)(const struct node *node));

/* Whether it owns slots of such a set, which may be another router's. */
static inline bool node_is_among(const struct node *node, const struct slot_set *found)
{
    return node->slot_count > 0 && slot_set_has(found, node->first_slot);
}

/* Whether it may hold keys: a primary that is importing its first slot does. */
static inline bool node_holds_data(const struct node *node)
{
    return node && (node->slot_count > 0 || (node->listed && node->is_primary && !node->failed));
}

static inline bool node_keeps_failing(const struct node *node)
{
    return node->failures >= 2;
}

/* As far as the topology goes. A replica may not be: it can be stale, hidden or without the clients' users,
 * and scripts publish on primaries. Takes NULL too. */
static inline bool node_may_be_home(const struct node *node)
{
    return node && node->listed && !node->failed && node->slot_count > 0;
}

/* The node is not to be the home node until it has shown that it serves, unless no other can be. */
void router_note_loading(struct router *router, struct node *node);

/* Tells the monitor, at a bounded rate, that the picture may be out of date. */
void router_doubt(struct router *router);

/* `done` runs in a later turn, also if the read failed. To cancel, remove the waiter from its list. */
void router_await_refresh(struct router *router, struct refresh_waiter *waiter);

void router_note_failure(struct router *router, struct node *node, const char *cause);
void router_note_success(struct node *node);

#define INFO_OF_PROCESS "INFO server replication"

/* Takes the text of a node's answer to INFO_OF_PROCESS, or its refusal. Returns a link's `process`. */
uint64_t router_note_info(struct router *router, struct node *node, struct bytes info);
void router_begin_term(struct router *router, struct node *node);

/* Closes private links that have long been idle, and forgets unused nodes. Call about once a second. */
void router_tidy(struct router *router);
