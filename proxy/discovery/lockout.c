#include "discovery/lockout.h"

enum {
    ENOUGH_REFUSALS = 3 /* to speak for a large cluster, most of which a read does not ask */
};

void lockout_note_admission(struct lockout *lockout, struct node *node, const struct link *link)
{
    node->access.let_in_at = link->address;
    node->access.has_refused = false;
    lockout->admissions += node->slot_count > 0;
}

void lockout_note_refusal(struct lockout *lockout, const struct link *link)
{
    for (size_t i = 0; i < link->router->node_capacity; i++) {
        struct node *node = link->router->nodes[i];
        bool is_named = node && link->id[0] && strcmp(link->id, node->endpoint.id) == 0;
        if (!node || !(is_named || address_equal(&node->access.let_in_at, &link->address)))
            continue;
        node->access.let_in_at = (struct address){0};
        node->access.has_refused = true;
        lockout->refusals += node->slot_count > 0;
        lockout->is_certain |= is_named && node->slot_count > 0;
    }
}

/* A cluster that works has a majority of its owners up, so they need not wait for the rest. */
static bool enough_have_refused(const struct router *router)
{
    size_t owners = 0;
    size_t refusals = 0;
    for (size_t i = 0; i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        owners += node && node->slot_count > 0;
        refusals += node && node->slot_count > 0 && node->access.has_refused;
    }
    return refusals > owners / 2 || refusals >= ENOUGH_REFUSALS;
}

void lockout_review(struct lockout *lockout, struct router *router)
{
    bool speaks_for_all = lockout->admissions == 0 && lockout->refusals > 0 &&
                          (lockout->is_certain || enough_have_refused(router));
    bool is_suspected = router->topology != NULL;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (!node)
            continue;
        if (speaks_for_all)
            node->access.let_in_at = (struct address){0};
        if (node->slot_count > 0 && !node->failed && node->access.let_in_at.host[0])
            is_suspected = false;
    }
    /* Owners that have only just become known get one read in which to be asked. */
    router->is_locked_out = is_suspected && (lockout->refusals > 0 || lockout->was_suspected);
    *lockout = (struct lockout){.was_suspected = is_suspected};
}

bool lockout_is_unsure(const struct node *node)
{
    return node->access.has_refused || node->failures > 0;
}
