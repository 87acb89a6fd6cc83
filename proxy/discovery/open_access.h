/* Finds out whether a node serves clients that have not signed in. No link is signed out for it: some
 * services lack RESET, and it would undo a sign-in by certificate.
 *
 * The proof is that the default user takes a password that was made up. But a node logs each password that it
 * refuses, so one that is not known to be open is watched on a link that never signs in.
 *
 *     PING, signed out --NOAUTH--> wants a password
 *        | served                    ^
 *        v                           |
 *     AUTH default ANY --refused-----+
 *        | OK    ^
 *        v       | next time
 *        open ---+
 */
#pragma once

#include "cluster/flow.h"
#include "cluster/lane.h"

struct access_probe;

/* The node's `access` is up to date, or else says nothing of being open. It `has_opened` if it wanted a
 * password before. */
typedef void access_probed(struct access_probe *probe, struct node *node, bool has_opened);

struct access_probe {
    struct flow *flow;
    struct lane outside, inside; /* for the PING, and for the AUTH */
    access_probed *done;
};

void access_probe_init(struct access_probe *probe, struct flow *flow, access_probed *done);

/* Its calls must have been cancelled. */
void access_probe_destroy(struct access_probe *probe);

/* Its calls carry `index`, and have the node as their context. `done` runs in a later turn; or not at all if
 * this fails, as it does when the node's last answer is to stand. */
bool access_probe_start(struct access_probe *probe, struct node *node, uint32_t index);
