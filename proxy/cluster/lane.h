/* The links on which nodes see one user speaking one version of RESP, so replies need no translation.
 * It has one shared link per node, made on demand, and keeps private links that are spare. */
#pragma once

#include "cluster/call.h"
#include "cluster/router.h"

#define ERROR_PRIVATE_LINKS "ERR max number of private links reached; see private_links in [limits]"

enum lane_user {
    LANE_PROXY,     /* the proxy's own user */
    LANE_ANONYMOUS, /* the default user, without a password */
    LANE_DOOR,      /* anyone or nobody: it serves only to try passwords */
    LANE_CLIENT,    /* whoever `sign_in` names */
};

/* Both are optional. Neither may close a link other than by link_dismiss. */
struct link_listener {
    /* A RESP3 push, which belongs to no call. */
    void (*pushed)(void *context, struct link *link, struct slice push);
    /* The link has closed, and is freed after this turn. Must not call back into this folder. */
    void (*lost)(void *context, struct link *link);
    void *context;
};

struct lane_links {
    struct link *shared[2]; /* the second reads from a replica */
    struct list spares;
};

struct lane {
    struct router *router;
    enum lane_user user;
    int protocol;
    struct bytes sign_in; /* an AUTH command; the owner's */
    struct bytes setup;   /* one more command for each new link, or empty; the owner's */
    bool all_private;     /* its shared links count as private too, since they serve one client */
    struct link_listener listener;
    struct lane_links **by_node;
    size_t node_capacity;
};

/* Closes its links. No call may be left on it. */
void lane_destroy(struct lane *lane);

/* These return NULL if a new link is needed and may not be made now. */
struct link *lane_open_shared(struct lane *lane, struct node *node, bool reads_replica);
struct link *lane_borrow(struct lane *lane, struct node *node);

static inline struct link *lane_shared(struct lane *lane, struct node *node, bool reads_replica)
{
    const struct lane_links *links = node->index < lane->node_capacity ? lane->by_node[node->index] : NULL;
    return links && links->shared[reads_replica] ? links->shared[reads_replica]
                                                 : lane_open_shared(lane, node, reads_replica);
}

static inline bool lane_has_link(const struct lane *lane, const struct node *node)
{
    return node->index < lane->node_capacity && lane->by_node[node->index] &&
           lane->by_node[node->index]->shared[0];
}

/* Takes back a borrowed link that is in the state in which it was lent. */
void lane_return(struct link *link);

/* For link_close. */
void lane_forget(struct link *link);
