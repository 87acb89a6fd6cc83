#include "cluster/lane.h"

#include "base/memory.h"
#include "cluster/link.h"

#define REPLICA_RETRY_US US_PER_S

enum {
    MOST_DATABASE_LINKS = 64, /* shared ones, of one user to one node, apart from those that are in use */
    MOST_SPARES_AHEAD = 8,    /* of one lane to one node */
};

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

bool lane_has_room(const struct router *router, const struct link_account *account)
{
    size_t limit = router->config->limits.private_links;
    size_t taken = router->private_links - router->spare_links;
    size_t reserve = MAX_OF(limit / (account ? 4 : 2), 1);
    /* A reload may have lowered the limit below what the client has held. */
    size_t allowance = account ? MAX_OF(MIN_OF(account->most_held, limit - MIN_OF(reserve, limit)), 1) : 0;
    return taken + (account && account->held < allowance ? 0 : reserve) < limit;
}

void lane_charge(struct link *link, struct link_account *account)
{
    if (link->account)
        link->account->held--;
    link->account = link->counts_as_private ? account : NULL;
    if (link->account && ++account->held > account->most_held)
        account->most_held = account->held;
}

static void stop_being_spare(struct link *link)
{
    link->router->spare_links -= link->counts_as_private && list_is_linked(&link->in_spares);
    list_remove(&link->in_spares);
}

/* At the limit, a spare link of any lane gives up its place. */
static void make_room(struct router *router)
{
    links_each(link, router) {
        if (router->private_links < router->config->limits.private_links)
            return;
        if (link->counts_as_private && list_is_linked(&link->in_spares))
            link_close(link, "its place was needed");
    }
}

static struct link *open_link(struct lane *lane, struct node *node, enum link_use use,
                              struct link_account *account)
{
    struct router *router = lane->router;
    bool is_private = lane_serves_clients(lane) && (use == LINK_PRIVATE || lane->owner);
    if (router_is_backing_off(router, node, use == LINK_PRIVATE) ||
        (is_private && !lane_has_room(router, account)))
        return NULL;
    if (is_private)
        make_room(router);
    struct link *link = link_open(lane, node, use);
    link->counts_as_private = is_private;
    router->private_links += is_private;
    lane_charge(link, account);
    return link;
}

/* A client may go through thousands of databases, and each must not leave a link behind. */
static void limit_database_links(const struct lane *lane, const struct node *node)
{
    size_t count = 0;
    struct link *idlest = NULL;
    links_each(link, lane->router) {
        const struct lane *other = link->lane;
        if (link->node != node || link->use == LINK_PRIVATE || other->options.database <= 0 || other->owner ||
            other->user != lane->user || other->sign_in != lane->sign_in)
            continue;
        count++;
        if (list_is_empty(&link->calls) && (!idlest || link->quiet_since_us < idlest->quiet_since_us))
            idlest = link;
    }
    if (count >= MOST_DATABASE_LINKS && idlest)
        link_close(idlest, "its place was needed");
}

struct link *lane_open_shared(struct lane *lane, struct node *node, bool reads_replica)
{
    if (lane->options.database > 0)
        limit_database_links(lane, node);
    struct link *link = open_link(lane, node, reads_replica ? LINK_REPLICA : LINK_SHARED, lane->owner);
    links_to(lane, node)->shared[reads_replica] = link;
    return link;
}

struct link *lane_borrow(struct lane *lane, struct node *node, struct link_account *account)
{
    struct list *spares = &links_to(lane, node)->spares;
    if (list_is_empty(spares))
        return open_link(lane, node, LINK_PRIVATE, account);
    struct link *link = CONTAINER_OF(spares->next, struct link, in_spares);
    if (link->counts_as_private && !lane_has_room(lane->router, account))
        return NULL;
    stop_being_spare(link);
    lane_charge(link, account);
    return link;
}

/* It goes to the front, so that links beyond the need stay idle and expire. One that has yet to sign in goes
 * to the back, since its password may have expired. */
void lane_return(struct link *link)
{
    if (link->state == LINK_CLOSED)
        return;
    link->listener = link->lane->listener;
    bool unread = inbox_length(&link->stream.inbox) > 0 && !link->listener.pushed;
    if (link->spent || unread || link->stream.outbox.length > 0 || !list_is_empty(&link->calls)) {
        link_close(link, "it cannot be lent again");
        return;
    }
    lane_charge(link, NULL);
    struct list *spares = &links_to(link->lane, link->node)->spares;
    list_append(link->was_ready ? spares->next : spares, &link->in_spares);
    link->router->spare_links += link->counts_as_private;
}

/* A spare that nobody has asked for takes no other's place. */
static void open_spares(struct lane *lane, struct node *node, size_t missing)
{
    const struct router *router = lane->router;
    const struct list *spares = &links_to(lane, node)->spares;
    for (const struct list *item = spares->next; item != spares && missing > 0; item = item->next)
        missing--;
    for (; missing > 0 && router->private_links < router->config->limits.private_links / 2; missing--) {
        struct link *link = open_link(lane, node, LINK_PRIVATE, NULL);
        if (link)
            lane_return(link);
    }
}

static bool is_in_service(const struct node *node)
{
    return node && node->listed && !node->failed;
}

void lane_open_ahead(struct lane *lane, size_t spares)
{
    struct router *router = lane->router;
    for (size_t i = 0; i < router->node_capacity; i++) {
        struct node *node = router->nodes[i];
        if (!is_in_service(node) || links_to(lane, node)->refused_us != 0)
            continue;
        if (node_holds_data(node)) {
            lane_shared(lane, node, false);
            open_spares(lane, node, MIN_OF(spares, (size_t)MOST_SPARES_AHEAD));
        } else if (router->config->cluster.replica_reads) {
            lane_shared(lane, node, true);
        }
    }
}

/* A replica may be hidden or lack the user for good. So its link is not replaced when it is lost, and clients
 * that connect for each request do not each have it tried. */
void lane_renew(struct lane *lane)
{
    for (size_t i = 0; i < lane->router->node_capacity; i++) {
        struct node *node = lane->router->nodes[i];
        if (!node)
            continue;
        struct lane_links *links = links_to(lane, node);
        if (node_holds_data(node) || lane->router->loop->now_us - links->refused_us > REPLICA_RETRY_US)
            links->refused_us = 0;
        if (is_in_service(node) && !node_holds_data(node) && links->refused_us == 0)
            lane_shared(lane, node, false);
    }
}

void lane_trim_spares(struct lane *lane, size_t spares)
{
    size_t most = MAX_OF(spares, (size_t)MOST_SPARES_AHEAD);
    for (size_t i = 0; i < lane->node_capacity; i++) {
        size_t count = 0;
        if (!lane->by_node[i])
            continue;
        list_each(item, &lane->by_node[i]->spares)
            if (++count > most)
                link_close(CONTAINER_OF(item, struct link, in_spares), "it is no longer used");
    }
}

static bool is_opening(const struct link *link)
{
    return link && !link->was_ready && link->node->failures == 0;
}

/* Such spares are at the back. */
static bool any_is_opening(const struct lane_links *links)
{
    const struct list *item = links->spares.previous;
    for (size_t i = 0; i < MOST_SPARES_AHEAD && item != &links->spares; i++, item = item->previous)
        if (is_opening(CONTAINER_OF(item, struct link, in_spares)))
            return true;
    return is_opening(links->shared[0]) || is_opening(links->shared[1]);
}

bool lane_is_opening(const struct lane *lane)
{
    for (size_t i = 0; i < lane->node_capacity; i++)
        if (lane->by_node[i] && any_is_opening(lane->by_node[i]))
            return true;
    return false;
}

void lane_note_refusal(struct link *link)
{
    links_to(link->lane, link->node)->refused_us = link->router->loop->now_us;
}

void lane_forget(struct link *link)
{
    stop_being_spare(link);
    lane_charge(link, NULL);
    link->router->private_links -= link->counts_as_private;
    if (link->use != LINK_PRIVATE)
        links_to(link->lane, link->node)->shared[link->use == LINK_REPLICA] = NULL;
}
