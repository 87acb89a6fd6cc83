/* Which nodes have taken one client's writes, and how many replicas are known to have them. It is what WAIT
 * answers from. No I/O. */
#pragma once

#include "cluster/router.h"

struct node_writes {
    uint16_t term;    /* the node's when it took them; 0 if it took none */
    uint8_t replicas; /* that are known to have them all */
    bool is_new;      /* nobody has counted since the last */
};

/* Zeroed, it is empty. */
struct write_log {
    struct node_writes *nodes; /* by index */
    uint16_t capacity;

    /* Writes whose node's term has ended. No more replicas can be vouched for than were by then. */
    bool has_orphans;
    uint8_t orphans_replicas;
    bool orphans_told; /* the client has heard, so its next write makes a new start */
};

void write_log_add(struct write_log *log, const struct node *node);

static inline void write_log_note(struct write_log *log, const struct node *node)
{
    if (node->index >= log->capacity || log->nodes[node->index].term != node->term ||
        !log->nodes[node->index].is_new || log->orphans_told)
        write_log_add(log, node);
}

/* Afterwards, each entry that is left belongs to the router's node of that index, in its present term. */
void write_log_review(struct write_log *log, const struct router *router);

void write_log_free(struct write_log *log);
