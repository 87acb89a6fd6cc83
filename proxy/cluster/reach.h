/* Where a node is reached. The topology and redirects speak of announced addresses, and only new links are
 * concerned with any other. A link stays open whatever gossip says, until a newer one shows it to be dead. */
#pragma once

#include "cluster/link.h"
#include "net/race.h"

/* Gives the addresses that a new link should try, in order, and returns how many: at least one. */
size_t reach_list(const struct router *router, const struct node *node,
                  struct address out[RACE_MAX_ADDRESSES]);

/* The same for a node that was never reached, and without its seed, which comes after them. */
size_t reach_list_announced(const struct config *config, const struct endpoint *endpoint,
                            struct address out[RACE_MAX_ADDRESSES]);

/* A certificate may be for the host that was dialled, or for the announced one, which may be empty and must
 * outlast the session. Returns NULL if no session can be begun. */
SSL *reach_begin_tls(const struct config *config, SSL_CTX *context, int fd, const struct address *dialled,
                     const char *announced, bool is_seed);

/* Whether the link went to a seed or a former address, where the topology does not vouch for who answers. */
bool reach_is_detour(const struct link *link);

/* Whether the link may have reached a stranger, and is not to be used. A server that refuses the proxy's own
 * user, and tells no other who it is, passes for the node only while the cluster refuses the proxy too. */
bool reach_is_doubted(const struct link *link);

/* Whether a new link is not doubted, after a search for one that vouches for it: one that knows the node, and
 * has just heard from the same peer. One that has been quiet is roused, so a later search may succeed. */
bool reach_may_trust(struct link *link);

/* Whether it is doubted, and its node has since been reached at another address. */
bool reach_is_astray(const struct link *link);

/* Whether a link to the node at that address is ready. */
bool reach_is_in_use(const struct router *router, const struct node *node, const struct address *address);

/* For a link whose handshake has failed, and for one that has become ready. The second may close others. */
void reach_note_failure(const struct link *link);
void reach_note_success(const struct link *newer);

/* Opens a new link to each node that has links from before it moved, to learn whether those are alive. */
void reach_check_moves(struct router *router);
