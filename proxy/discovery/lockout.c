#include "discovery/lockout.h"

enum {
    ENOUGH_REFUSALS = 3 /* in one read, to speak for the nodes of a large cluster that were not asked */
};

void lockout_note_admission(struct lockout *lockout, struct node *node, const struct link *link)
{
    node->access.let_in_at = link->address;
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
        lockout->refusals += node->slot_count > 0;
        lockout->is_certain |= is_named && node->slot_count > 0;
    }
}

void lockout_review(struct lockout *lockout, struct router *router)
{
    bool speaks_for_all =
        lockout->admissions == 0 && (lockout->is_certain || lockout->refusals >= ENOUGH_REFUSALS);
    bool is_suspected = router->topology != NULL;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (node && speaks_for_all)
            node->access.let_in_at = (struct address){0};
        if (node && node->slot_count > 0 && !node->failed && node->access.let_in_at.host[0])
            is_suspected = false;
    }
    /* Owners that have only just become known get one read in which to be asked. */
    router->is_locked_out = is_suspected && (lockout->refusals > 0 || lockout->was_suspected);
    *lockout = (struct lockout){.was_suspected = is_suspected};
}
