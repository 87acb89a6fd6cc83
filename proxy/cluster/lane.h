/* The links on which nodes see one user with the same options, so commands and replies need no translation.
 * It has one shared link per node, made on demand, and keeps private links that are spare. */
#pragma once

#include "base/buffer.h"
#include "cluster/call.h"
#include "cluster/router.h"

#define ERROR_PRIVATE_LINKS "ERR max number of private links reached; see private_links in [limits]"

enum lane_user {
    LANE_PROXY,     /* the proxy's own user */
    LANE_ANONYMOUS, /* whoever `sign_in` names, or else the default user without a password */
    LANE_AUTH,      /* anyone or nobody: its calls sign in for themselves */
    LANE_TRIAL,     /* likewise, but each is one AUTH on a private link, for the sake of its verdict */
    LANE_NOBODY,    /* its links never sign in */
    LANE_CLIENT,    /* whoever `sign_in` names */
};

/* What a client can choose for its connection, and a node keeps for it. */
struct lane_options {
    int32_t database; /* or ANY_DATABASE */
    uint8_t protocol;
    bool no_touch;
};

enum {
    ANY_DATABASE = -1 /* of a lane that carries only SELECT, to hear what a node says to it */
};

#define PLAIN_RESP2 ((struct lane_options){.protocol = 2})
#define PLAIN_RESP3 ((struct lane_options){.protocol = 3})

static inline struct lane_options database_in_resp2(int32_t database)
{
    return (struct lane_options){database, .protocol = 2};
}

/* Both are optional. Neither may close a link other than by link_dismiss. */
struct link_listener {
    /* A RESP3 push, which belongs to no call. */
    void (*pushed)(void *context, struct link *link, struct slice push);
    /* The link has closed, and is freed after this turn. Must not call back into this folder. */
    void (*lost)(void *context, struct link *link);
    void *context;
};

/* The private links that one client holds. It must outlast them. */
struct link_account {
    uint32_t held, most_held;
};

struct lane_links {
    struct link *shared[2]; /* the second reads from a replica */
    struct list spares;
    int64_t refused_us; /* if not 0, the node would not have one of them, and none is opened ahead */
};

struct lane {
    struct router *router;
    enum lane_user user;
    struct lane_options options;
    const struct buffer *sign_in; /* an AUTH command, or empty; the owner's, who may renew it */
    struct bytes setup;           /* one more command for each new link, or empty; the owner's */
    struct link_account *owner;   /* if it serves one client, whose private links its shared ones then are */
    struct link_listener listener;
    struct lane_links **by_node;
    size_t node_capacity;
};

/* Only such a lane's links count towards private_links. The others have bounds of their own. */
static inline bool lane_serves_clients(const struct lane *lane)
{
    return lane->user == LANE_ANONYMOUS || lane->user == LANE_CLIENT;
}

static inline bool lane_has_password(const struct lane *lane)
{
    return lane->sign_in && lane->sign_in->length > 0;
}

/* Whether its password may expire while it is in use, so that no link should be given up for being idle. */
static inline bool lane_keeps_links(const struct lane *lane)
{
    return lane->router->config->cluster.sign_in_check_us == 0 && lane_has_password(lane);
}

/* Opens what it lacks of a shared link to each primary, of links for replica reads, and of so many spare
 * links to each primary, up to a few. */
void lane_open_ahead(struct lane *lane, size_t spares);

/* For a client that has just taken up the lane. Nodes that refused it are to be tried again, and each
 * replica gets a shared link, for commands that go to every node and for when it is promoted. */
void lane_renew(struct lane *lane);

/* Whether one of those has yet to sign in to a node that can be reached. */
bool lane_is_opening(const struct lane *lane);

/* Keeps so many spare links to each node, or the few that may be opened ahead, and closes the rest. */
void lane_trim_spares(struct lane *lane, size_t spares);

/* Whether a client may have one more private link. The last quarter of them is kept for clients that hold
 * none, or replace one that they have lost. `account` is NULL for work that can do without a link, which gets
 * none of the second half. */
bool lane_has_room(const struct router *router, const struct link_account *account);

/* Closes its links. No call may be left on it. */
void lane_destroy(struct lane *lane);

/* These return NULL if a new link is needed and may not be made now. */
struct link *lane_open_shared(struct lane *lane, struct node *node, bool reads_replica);
struct link *lane_borrow(struct lane *lane, struct node *node, struct link_account *account);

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

/* Takes back a borrowed link on which the caller has left no watch, subscription or the like. It is closed
 * unless it is also known to have nothing under way. */
void lane_return(struct link *link);

/* Makes a borrowed link count against another client, or with NULL against none. */
void lane_charge(struct link *link, struct link_account *account);

/* For cluster/link. */
void lane_note_refusal(struct link *link);
void lane_forget(struct link *link);
