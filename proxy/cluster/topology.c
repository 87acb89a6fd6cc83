#include "cluster/topology.h"

#include "base/memory.h"

/* The fixed fields of a line of CLUSTER NODES, and its slots. */
struct line {
    struct bytes id, address, flags, primary, epoch, slots;
};

static struct line split_line(struct bytes rest)
{
    struct line line;
    rest = bytes_split(&rest, '\r');
    line.id = bytes_split(&rest, ' ');
    line.address = bytes_split(&rest, ' ');
    line.flags = bytes_split(&rest, ' ');
    line.primary = bytes_split(&rest, ' ');
    bytes_split(&rest, ' '); /* ping sent */
    bytes_split(&rest, ' '); /* pong received */
    line.epoch = bytes_split(&rest, ' ');
    bytes_split(&rest, ' '); /* link state */
    line.slots = rest;
    return line;
}

static bool has_flag(struct bytes flags, const char *flag)
{
    while (flags.length > 0)
        if (bytes_is(bytes_split(&flags, ','), flag))
            return true;
    return false;
}

/* Ids and host names end up in replies, logs and metric labels, so only these bytes pass. */
static bool is_plain(const char *text)
{
    return text[strspn(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.:-_%")] == '\0';
}

static bool read_id(struct bytes text, char id[NODE_ID_SIZE])
{
    return text.length == NODE_ID_SIZE - 1 && bytes_to_string(text, id, NODE_ID_SIZE) && is_plain(id);
}

/* ip:port@bus-port[,hostname[,name=value...]]. An IPv6 address has no brackets here, and
 * cluster-announce-ip may hold a name. */
static bool read_address(struct bytes text, struct endpoint *endpoint)
{
    struct bytes ports = bytes_split(&text, ',');
    struct bytes name = bytes_split(&text, ',');
    struct bytes ip = bytes_split(&ports, '@');
    const char *colon = ip.length > 0 ? memrchr(ip.data, ':', ip.length) : NULL;
    uint64_t port = 0;
    if (!colon || !bytes_to_uint64(bytes_skip(ip, (size_t)(colon - ip.data) + 1), &port) || port > UINT16_MAX)
        return false;
    ip.length = (size_t)(colon - ip.data);
    endpoint->address.port = (uint16_t)port;
    bytes_to_string(ip, endpoint->ip, sizeof endpoint->ip);
    return bytes_to_string(name.length > 0 ? name : ip, endpoint->address.host, HOST_SIZE) &&
           is_plain(endpoint->address.host) && is_plain(endpoint->ip);
}

static bool read_node(const struct line *line, const struct address *asked, struct topology_node *node)
{
    *node = (struct topology_node){
        .primary = NO_NODE,
        .is_primary = has_flag(line->flags, "master"),
        .suspected = has_flag(line->flags, "fail?"),
        .failed = has_flag(line->flags, "fail") || has_flag(line->flags, "noaddr"),
    };
    if (!read_id(line->id, node->endpoint.id) || !read_address(line->address, &node->endpoint))
        return false;
    if (has_flag(line->flags, "myself") && node->endpoint.address.host[0] == '\0')
        node->endpoint.address = *asked;
    return bytes_to_uint64(line->epoch, &node->epoch);
}

static bool read_slot(struct bytes text, uint16_t *slot)
{
    uint64_t number = 0;
    if (!bytes_to_uint64(text, &number) || number >= SLOT_COUNT)
        return false;
    *slot = (uint16_t)number;
    return true;
}

/* [slot->-id] or [slot-<-id] */
static bool read_mark(struct topology *topology, struct bytes text)
{
    struct topology_mark mark = {0};
    text = bytes_skip(text, 1);
    if (!read_slot(bytes_split(&text, '-'), &mark.slot) || topology->mark_count == SLOT_COUNT)
        return false;
    mark.importing = bytes_is(bytes_split(&text, '-'), "<");
    if (!read_id(bytes_split(&text, ']'), mark.peer))
        return false;
    size_t count = topology->mark_count++;
    if ((count & (count - 1)) == 0)
        topology->marks = memory_resize(topology->marks, (count * 2 + 1) * sizeof mark);
    topology->marks[count] = mark;
    return true;
}

static bool read_slots(struct topology *topology, uint16_t index, struct bytes slots)
{
    while (slots.length > 0) {
        struct bytes range = bytes_split(&slots, ' ');
        if (bytes_start_with(range, "[")) {
            if (!read_mark(topology, range))
                return false;
            continue;
        }
        uint16_t first = 0;
        if (!read_slot(bytes_split(&range, '-'), &first))
            return false;
        uint16_t last = first;
        if (range.length > 0 && (!read_slot(range, &last) || last < first))
            return false;
        for (unsigned slot = first; slot <= last; slot++) {
            if (topology->owner[slot] != NO_NODE)
                return false;
            topology->owner[slot] = index;
            topology->nodes[index].slot_count++;
        }
    }
    return true;
}

static uint16_t index_of(const struct topology *topology, struct bytes text)
{
    char id[NODE_ID_SIZE];
    const struct topology_node *node = read_id(text, id) ? topology_find(topology, id) : NULL;
    return node ? (uint16_t)(node - topology->nodes) : NO_NODE;
}

static int compare_lines(const void *a, const void *b)
{
    return bytes_compare(((const struct line *)a)->id, ((const struct line *)b)->id);
}

static bool read_lines(struct topology *topology, const struct line *lines, const struct address *asked)
{
    for (size_t i = 0; i < topology->node_count; i++) {
        if (i > 0 && bytes_equal(lines[i].id, lines[i - 1].id))
            return false;
        if (!read_node(&lines[i], asked, &topology->nodes[i]) ||
            !read_slots(topology, (uint16_t)i, lines[i].slots))
            return false;
        if (has_flag(lines[i].flags, "myself"))
            topology->myself = (uint16_t)i;
    }
    for (size_t i = 0; i < topology->node_count; i++)
        topology->nodes[i].primary = index_of(topology, lines[i].primary);
    return topology->myself != NO_NODE;
}

struct topology *topology_parse(struct bytes text, const struct address *asked)
{
    size_t most = 0;
    for (struct bytes rest = text; rest.length > 0; bytes_split(&rest, '\n'))
        most++;
    if (most > TOPOLOGY_MAX_NODES)
        return NULL;

    struct topology *topology = memory_new(sizeof *topology);
    struct line *lines = memory_array(most, sizeof *lines);
    while (text.length > 0) {
        struct line line = split_line(bytes_split(&text, '\n'));
        if (line.id.length > 0 && !has_flag(line.flags, "handshake"))
            lines[topology->node_count++] = line;
    }
    qsort(lines, topology->node_count, sizeof *lines, compare_lines);

    atomic_init(&topology->references, 1);
    topology->nodes = memory_array(topology->node_count, sizeof *topology->nodes);
    topology->myself = NO_NODE;
    memset(topology->owner, 0xff, sizeof topology->owner);
    bool valid = read_lines(topology, lines, asked);
    free(lines);
    if (valid)
        return topology;
    topology_release(topology);
    return NULL;
}

struct topology *topology_retain(struct topology *topology)
{
    atomic_fetch_add(&topology->references, 1);
    return topology;
}

void topology_release(struct topology *topology)
{
    if (!topology || atomic_fetch_sub(&topology->references, 1) > 1)
        return;
    free(topology->nodes);
    free(topology->marks);
    free(topology);
}

static int compare_id_to_node(const void *id, const void *node)
{
    return strcmp(id, ((const struct topology_node *)node)->endpoint.id);
}

const struct topology_node *topology_find(const struct topology *topology, const char *id)
{
    return bsearch(id, topology->nodes, topology->node_count, sizeof *topology->nodes, compare_id_to_node);
}

bool topology_share_a_node(const struct topology *a, const struct topology *b)
{
    for (size_t i = 0; i < a->node_count; i++)
        if (topology_find(b, a->nodes[i].endpoint.id))
            return true;
    return false;
}

bool topology_has_slots(const struct topology *view)
{
    for (size_t i = 0; i < view->node_count; i++)
        if (view->nodes[i].slot_count > 0)
            return true;
    return false;
}

bool topology_keep_own_ip(struct topology *view, const struct topology *current)
{
    struct endpoint *own = &view->nodes[view->myself].endpoint;
    const struct topology_node *known = topology_find(current, own->id);
    if (view->node_count == 1 || !known || !known->endpoint.ip[0] || !own->ip[0] ||
        strcmp(own->ip, known->endpoint.ip) == 0)
        return false;
    if (strcmp(own->address.host, own->ip) == 0)
        memcpy(own->address.host, known->endpoint.ip, sizeof own->ip);
    memcpy(own->ip, known->endpoint.ip, sizeof own->ip);
    return true;
}

bool topology_equal(const struct topology *a, const struct topology *b)
{
    if (a->node_count != b->node_count || memcmp(a->owner, b->owner, sizeof a->owner) != 0)
        return false;
    for (size_t i = 0; i < a->node_count; i++) {
        const struct topology_node *x = &a->nodes[i];
        const struct topology_node *y = &b->nodes[i];
        if (strcmp(x->endpoint.id, y->endpoint.id) != 0 || strcmp(x->endpoint.ip, y->endpoint.ip) != 0 ||
            !address_equal(&x->endpoint.address, &y->endpoint.address) ||
            !address_equal(&x->seed, &y->seed) || x->is_primary != y->is_primary ||
            x->primary != y->primary || x->failed != y->failed || (x->is_primary && x->epoch != y->epoch))
            return false;
    }
    return true;
}

/* Nodes settle rival claims to a slot by epoch, and so do we. An owner's word that it gave a slot up also
 * counts. */
static bool claim_is_behind(const struct topology *view, uint16_t claimant, const struct topology_node *owner)
{
    const struct topology_node *in_view = topology_find(view, owner->endpoint.id);
    if (in_view == &view->nodes[view->myself])
        return false;
    if (claimant == NO_NODE)
        return in_view != NULL || !owner->failed;
    return in_view != &view->nodes[claimant] && view->nodes[claimant].epoch < owner->epoch;
}

bool topology_is_behind(const struct topology *view, const struct topology *current)
{
    for (size_t i = 0; i < current->node_count; i++) {
        const struct topology_node *known = &current->nodes[i];
        const struct topology_node *seen = topology_find(view, known->endpoint.id);
        if (known->slot_count > 0 && seen && seen->is_primary && seen->epoch < known->epoch)
            return true;
    }
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++) {
        uint16_t owner = current->owner[slot];
        bool as_before =
            slot > 0 && owner == current->owner[slot - 1] && view->owner[slot] == view->owner[slot - 1];
        if (owner != NO_NODE && !as_before &&
            claim_is_behind(view, view->owner[slot], &current->nodes[owner]))
            return true;
    }
    return false;
}

bool topology_has_majority(const struct topology *view)
{
    size_t owners = 0;
    size_t reached = 0;
    for (size_t i = 0; i < view->node_count; i++) {
        const struct topology_node *node = &view->nodes[i];
        owners += node->slot_count > 0;
        reached += node->slot_count > 0 && !node->suspected && !node->failed;
    }
    return reached * 2 > owners;
}
