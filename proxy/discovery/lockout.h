/* Whether the cluster refuses the proxy's own user, and so whether a server that does may be one of its
 * nodes. No I/O.
 *
 * Each node's last word counts, however long it has been silent since. A refusal counts as a node's only at
 * the address where that node last let the proxy in. The proxy is locked out when no owner of slots is left
 * whose last word was to let it in. Enough refusals, with no admission beside them, stand for all. */
#pragma once

#include "cluster/link.h"

/* Zeroed to begin with. */
struct lockout {
    unsigned admissions, refusals; /* by owners of slots, in this read of the topology */
    bool is_certain;               /* one of those refusals came from a node that had named itself */
    bool was_suspected;            /* after the last read */
};

/* `node` is the one that answered on `link`. */
void lockout_note_admission(struct lockout *lockout, struct node *node, const struct link *link);
void lockout_note_refusal(struct lockout *lockout, const struct link *link);

/* After each read. It sets the router's `is_locked_out`. */
void lockout_review(struct lockout *lockout, struct router *router);

/* Whether it last refused the proxy, or the last new link to it failed. */
bool lockout_is_unsure(const struct node *node);
