#include "cluster/reach.h"

#include "net/socket.h"
#include "net/tls.h"

#define VOUCHING_US (2 * US_PER_S) /* too short for an address to pass on without its links being reset */

struct choices {
    struct address items[RACE_MAX_ADDRESSES];
    size_t count;
    bool is_mapped;
};

/* Returns the count if it is not among them. */
static size_t index_of(const struct choices *choices, const struct address *address)
{
    size_t index = 0;
    while (index < choices->count && !address_equal(&choices->items[index], address))
        index++;
    return index;
}

static void add(struct choices *choices, const struct address *address)
{
    if (address->host[0] && address->port != 0 && index_of(choices, address) == choices->count)
        choices->items[choices->count++] = *address;
}

/* An announced name may mean nothing where the proxy runs, so the IP address comes next. A node without an id
 * is a seed, which is taken as it was written. */
static struct choices list_announced(const struct config *config, const struct endpoint *endpoint)
{
    struct choices choices = {.items = {endpoint->address}, .count = 1};
    choices.is_mapped = endpoint->id[0] && address_map_apply(&config->cluster.address_map, &endpoint->address,
                                                             endpoint->ip, choices.items);
    struct address ip = {.port = endpoint->address.port};
    memcpy(ip.host, endpoint->ip, sizeof endpoint->ip);
    if (!choices.is_mapped)
        add(&choices, &ip);
    return choices;
}

size_t reach_list_announced(const struct config *config, const struct endpoint *endpoint,
                            struct address out[RACE_MAX_ADDRESSES])
{
    struct choices choices = list_announced(config, endpoint);
    memcpy(out, choices.items, sizeof choices.items);
    return choices.count;
}

bool reach_is_in_use(const struct router *router, const struct node *node, const struct address *address)
{
    links_each(link, router)
        if (link->node == node && link->state == LINK_READY && address_equal(&link->address, address))
            return true;
    return false;
}

/* An address that is no longer announced may pass to a stranger, so it counts only while it is in use. A map
 * outranks it, except for the link that is to show whether those from before a move are alive. */
static struct choices list_all(const struct router *router, const struct node *node)
{
    struct choices choices = list_announced(router->config, &node->endpoint);
    add(&choices, &node->seed);
    if ((!choices.is_mapped || node->checked_moves != node->moves) && node->preferred.host[0] &&
        index_of(&choices, &node->preferred) == choices.count &&
        reach_is_in_use(router, node, &node->preferred))
        add(&choices, &node->preferred);
    return choices;
}

size_t reach_list(const struct router *router, const struct node *node,
                  struct address out[RACE_MAX_ADDRESSES])
{
    struct choices choices = list_all(router, node);
    size_t first = index_of(&choices, &node->preferred);
    for (size_t i = 0; i < choices.count; i++)
        out[i] = choices.items[(first + i) % choices.count];
    return choices.count;
}

/* A name that was dialled is sent as SNI, by which an ingress may choose the node. */
SSL *reach_begin_tls(const struct config *config, SSL_CTX *context, int fd, const struct address *dialled,
                     const char *announced, bool is_seed)
{
    if (config->cluster.tls_server_name[0])
        return tls_connect(context, fd, config->cluster.tls_server_name);
    bool asks_for_announced = announced[0] && address_is_numeric(dialled) && !is_seed;
    SSL *tls = tls_connect(context, fd, asks_for_announced ? announced : dialled->host);
    if (tls)
        tls_allow_name(tls, asks_for_announced ? dialled->host : announced);
    return tls;
}

bool reach_is_detour(const struct link *link)
{
    struct choices choices = list_announced(link->router->config, &link->node->endpoint);
    return index_of(&choices, &link->address) == choices.count;
}

/* While a node lets the monitor in, a server that refuses the same user is another, whoever vouches. */
static bool may_refuse_proxy(const struct link *link)
{
    return node_is_among(link->node, &link->router->unsure);
}

static bool knows_node(const struct link *link)
{
    return link->id[0] || (link->is_vouched_for && may_refuse_proxy(link));
}

bool reach_is_doubted(const struct link *link)
{
    const struct node *node = link->node;
    if (!link->found_locked || knows_node(link) || !node->endpoint.id[0])
        return false;
    if (link->lane->user == LANE_NOBODY) /* It is never let in, so it follows the links that are. */
        return link->was_ready && node->preferred.host[0] && !address_equal(&link->address, &node->preferred);
    /* The monitor must hear a refusal at the address where it was let in. */
    bool is_for_read = link->lane->user == LANE_AUTH && link->use == LINK_SHARED;
    return !link->router->is_locked_out &&
           !(is_for_read && address_equal(&link->address, &node->access.let_in_at));
}

/* A host name may have come to mean another address, and an ingress may choose the server by that name. */
static bool has_same_peer(const struct link *a, const struct link *b)
{
    if (!address_equal(&a->address, &b->address))
        return false;
    struct address peers[2] = {0};
    socket_address(stream_fd(&a->stream), true, &peers[0]);
    socket_address(stream_fd(&b->stream), true, &peers[1]);
    return peers[0].port != 0 && address_equal(&peers[0], &peers[1]);
}

static void seek_voucher(struct link *doubted)
{
    struct link *quiet = NULL;
    links_each(link, doubted->router) {
        if (link->node != doubted->node || link->state != LINK_READY || !knows_node(link))
            continue;
        if (link->router->loop->now_us - link->heard_us < VOUCHING_US)
            doubted->is_vouched_for = has_same_peer(link, doubted);
        else if (!quiet && link->use != LINK_PRIVATE && has_same_peer(link, doubted))
            quiet = link;
        if (doubted->is_vouched_for)
            return;
    }
    if (quiet)
        link_rouse(quiet);
}

bool reach_may_trust(struct link *link)
{
    if (reach_is_doubted(link) && may_refuse_proxy(link))
        seek_voucher(link);
    return !reach_is_doubted(link);
}

bool reach_is_astray(const struct link *link)
{
    return link->state == LINK_READY && reach_is_doubted(link) && link->node->failures == 0 &&
           !address_equal(&link->address, &link->node->preferred);
}

/* Addresses that refuse a connection are passed over within one race. One that takes it, and then is not the
 * node, would win every race unless it went to the back. */
void reach_note_failure(const struct link *link)
{
    struct node *node = link->node;
    node->dials++;
    if (link->state != LINK_HANDSHAKE || link->id[0])
        return;
    struct choices choices = list_all(link->router, node);
    size_t next = index_of(&choices, &link->address) + 1;
    node->preferred = choices.items[next < choices.count ? next : 0];
}

/* `newer` tried the address that last worked before any other. */
static void judge(struct link *older, const struct link *newer)
{
    bool left_address = !address_equal(&older->address, &newer->address);
    bool named_processes = older->process != 0 && newer->process != 0;
    older->moves = newer->moves;
    if (named_processes ? older->process != newer->process : left_address)
        link_close(older, "it has a new address");
    else
        older->is_stranded = left_address;
}

void reach_note_success(const struct link *newer)
{
    struct node *node = newer->node;
    node->preferred = newer->address;
    if (newer->lane->user == LANE_NOBODY || newer->moves != node->moves || node->checked_moves == node->moves)
        return;
    node->checked_moves = node->moves;
    links_each(link, newer->router) {
        if (link->node != node || link->moves == node->moves)
            continue;
        if (link->state == LINK_READY)
            judge(link, newer);
        else if (!address_equal(&link->address, &newer->address))
            link_close(link, "it has a new address");
    }
}

void reach_check_moves(struct router *router)
{
    links_each(link, router) {
        struct node *node = link->node;
        if (node->checked_moves != node->moves && node->listed && node->opening == 0 &&
            !router_is_backing_off(router, node, true))
            lane_return(link_open(router->own_lane, node, LINK_PRIVATE));
    }
}
