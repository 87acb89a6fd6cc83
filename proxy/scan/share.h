/* Keeps all scans of one proxy to a share of each node's time. Safe from any thread. No I/O.
 *
 * Each node has a calendar. Work books the next free time, for as long as it is likely to take plus the pause
 * that goes with that, so scans take turns in the order they asked. When the answer comes, the booking is
 * corrected by how long the node really took: the round trip, less the shortest one seen, and less any wait
 * behind the previous answer. */
#pragma once

#include "cluster/topology.h"

struct node_share;

struct work {
    uint64_t keys; /* how many the node is to look at; 0 for a question, which never waits */
    bool is_dense; /* the keys go to a client, which paces such work too, so a short burst of it may pass */
};

struct turn {
    uint64_t node; /* a hash of its id */
    uint64_t keys;
    unsigned percent; /* from 1 to 100 */
    int64_t start_us, likely_us;
    bool wants_ping; /* send a question that costs the node nothing just before it, to time the trip */
};

struct node_share *node_share_create(void);
void node_share_destroy(struct node_share *share);

/* Each must be settled or cancelled, or else its booking stands. */
struct turn node_share_book(struct node_share *share, const struct endpoint *node, struct work work,
                            unsigned percent, int64_t now_us);

/* The commands that were sent at `sent_us` have been answered. */
void node_share_settle(struct node_share *share, const struct turn *turn, int64_t sent_us, int64_t now_us);

/* They never ran. */
void node_share_cancel(struct node_share *share, const struct turn *turn, int64_t now_us);
