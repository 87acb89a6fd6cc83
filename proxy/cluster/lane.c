#include "cluster/lane.h"

#include "base/memory.h"
#include "cluster/link.h"

static struct lane_links *links_to(struct lane *lane, const struct node *node)
{
    if (node->index >= lane->node_capacity) {
        lane->by_node = memory_resize(lane->by_node, (node->index + 1U) * sizeof(struct lane_links *));
        while (lane->node_capacity <= node->index)
            lane->by_node[lane->node_capacity++] = NULL;
    }
    struct lane_links **links = &lane->by_node[node->index];
    if (!*links) {
        *links = memory_new(sizeof **links);
        list_init(&(*links)->spares);
    }
    return *links;
}

void lane_destroy(struct lane *lane)
{
    for (size_t i = 0; i < lane->node_capacity; i++) {
        struct lane_links *links = lane->by_node[i];
        if (!links)
            continue;
        for (size_t kind = 0; kind < COUNT_OF(links->shared); kind++)
            if (links->shared[kind])
                link_dismiss(links->shared[kind]);
        list_each(item, &links->spares)
            link_dismiss(CONTAINER_OF(item, struct link, in_spares));
        free(links);
    }
    free(lane->by_node);
    lane->by_node = NULL;
    lane->node_capacity = 0;
}

/* At the limit, a spare link of any lane gives up its place. */
static bool has_room_for_private_link(struct router *router)
{
    if (router->private_links < router->config->limits.private_links)
        return true;
    list_each(item, &router->links) {
        struct link *link = CONTAINER_OF(item, struct link, in_router);
        if (list_is_linked(&link->in_spares)) {
            link_close(link, "its place was needed");
            break;
        }
    }
    return router->private_links < router->config->limits.private_links;
}

static struct link *open_link(struct lane *lane, struct node *node, enum link_use use)
{
    bool is_private = use == LINK_PRIVATE || lane->all_private;
    if (router_is_backing_off(lane->router, node, use == LINK_PRIVATE) ||
        (is_private && !has_room_for_private_link(lane->router)))
        return NULL;
    return link_open(lane, node, use);
}

struct link *lane_open_shared(struct lane *lane, struct node *node, bool reads_replica)
{
    struct link *link = open_link(lane, node, reads_replica ? LINK_REPLICA : LINK_SHARED);
    links_to(lane, node)->shared[reads_replica] = link;
    return link;
}

struct link *lane_borrow(struct lane *lane, struct node *node)
{
    struct list *spare = list_pop(&links_to(lane, node)->spares);
    return spare ? CONTAINER_OF(spare, struct link, in_spares) : open_link(lane, node, LINK_PRIVATE);
}

/* It goes to the front, so that links beyond the need stay idle and expire. */
void lane_return(struct link *link)
{
    if (link->state == LINK_CLOSED)
        return;
    link->listener = link->lane->listener;
    list_append(links_to(link->lane, link->node)->spares.next, &link->in_spares);
}

void lane_forget(struct link *link)
{
    list_remove(&link->in_spares);
    if (link->use != LINK_PRIVATE)
        links_to(link->lane, link->node)->shared[link->use == LINK_REPLICA] = NULL;
}
