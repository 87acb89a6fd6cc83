#include "cluster/write_log.h"

#include "base/pool.h"

enum {
    NODES_AT_A_TIME = POOL_LINE_BYTES / sizeof(struct node_writes)
};

static void orphan(struct write_log *log, struct node_writes *writes)
{
    log->orphans_replicas =
        log->has_orphans ? MIN_OF(log->orphans_replicas, writes->replicas) : writes->replicas;
    log->has_orphans = true;
    log->orphans_told = false;
    *writes = (struct node_writes){0};
}

static void grow(struct write_log *log, size_t least)
{
    size_t capacity = (least + NODES_AT_A_TIME - 1) / NODES_AT_A_TIME * NODES_AT_A_TIME;
    struct node_writes *nodes = pool_take(capacity * sizeof *nodes);
    for (size_t i = 0; i < capacity; i++)
        nodes[i] = i < log->capacity ? log->nodes[i] : (struct node_writes){0};
    write_log_free(log);
    log->nodes = nodes;
    log->capacity = (uint16_t)capacity;
}

void write_log_add(struct write_log *log, const struct node *node)
{
    if (log->orphans_told)
        log->has_orphans = log->orphans_told = false;
    if (node->index >= log->capacity)
        grow(log, node->index + 1U);
    struct node_writes *writes = &log->nodes[node->index];
    if (writes->term != 0 && writes->term != node->term)
        orphan(log, writes);
    *writes = (struct node_writes){.term = node->term, .is_new = true};
}

void write_log_review(struct write_log *log, const struct router *router)
{
    for (size_t i = 0; i < log->capacity; i++) {
        if (log->nodes[i].term == 0)
            continue;
        const struct node *node = router->nodes[i];
        if (!node_holds_data(node) || node->term != log->nodes[i].term)
            orphan(log, &log->nodes[i]);
    }
}

void write_log_free(struct write_log *log)
{
    if (log->nodes)
        pool_give(log->nodes, log->capacity * sizeof *log->nodes);
    log->nodes = NULL;
    log->capacity = 0;
}
