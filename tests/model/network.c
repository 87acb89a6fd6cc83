#include "network.h"

#include "base/clock.h"
#include "base/memory.h"
#include "cluster.h"

#include <inttypes.h>
#include <stdio.h>

enum {
    MAX_PACKETS = 4096,
    HOP_US = 100,
};

struct proxy {
    struct scan_engine *engine;
    struct scan_history *history;
    struct node_share *share;
    struct topology *routing;
    bool wants_refresh;
    int64_t tick_us; /* 0 if no timer is set */
};

/* Commands on their way to a node, and then its replies on their way back. */
struct packet {
    struct scan_exchange *exchange;
    int node;
    struct buffer bytes;
    bool has_run;
    uint64_t process;
};

static struct {
    struct scan_settings settings;
    struct proxy proxies[PROXIES];
    struct packet packets[MAX_PACKETS];
    size_t packet_count;
    int64_t now_us;
    uint64_t largest_count;
} network;

static void send_commands(void *context, void *caller, const struct endpoint *node, int32_t database,
                          struct bytes commands, size_t count, struct scan_exchange *exchange)
{
    (void)context;
    /* SCAN is the client's, one at a time, and all else is the proxy's own. */
    bool is_scan = bytes_is(resp_element(resp_read(commands), 0).text, "scan");
    if (network.packet_count == MAX_PACKETS || database != 0 || is_scan != (caller != NULL) ||
        (is_scan && count != 1))
        abort();
    struct packet *packet = &network.packets[network.packet_count++];
    *packet = (struct packet){.exchange = exchange, .node = (int)strtol(node->id, NULL, 10)};
    buffer_append(&packet->bytes, commands);
}

static const struct topology *routing(void *context)
{
    return ((struct proxy *)context)->routing;
}

static void refresh_routing(void *context)
{
    ((struct proxy *)context)->wants_refresh = true;
}

static void set_timer(void *context, int64_t after_us)
{
    ((struct proxy *)context)->tick_us = network.now_us + after_us;
}

static int64_t now_us(void *context)
{
    (void)context;
    return network.now_us;
}

static uint64_t random_number(void *context)
{
    (void)context;
    return sim_random();
}

static void read_routing(struct proxy *proxy)
{
    int node = (int)sim_below((size_t)sim.node_count);
    if (!sim.nodes[node].alive)
        return;
    struct buffer text = {0};
    sim_cluster_nodes(node, &text);
    topology_release(proxy->routing);
    proxy->routing = topology_parse(buffer_bytes(&text), &(struct address){0});
    proxy->wants_refresh = false;
    buffer_free(&text);
}

static void start_proxy(size_t index)
{
    struct proxy *proxy = &network.proxies[index];
    struct scan_host host = {proxy,     send_commands, routing,      refresh_routing,
                             set_timer, now_us,        random_number};
    *proxy = (struct proxy){.history = index == 1 ? network.proxies[0].history : scan_history_create()};
    proxy->share = index == 1 ? network.proxies[0].share : node_share_create();
    proxy->engine = scan_engine_create(&host, proxy->history, proxy->share, &network.settings);
    read_routing(proxy);
}

static void stop_proxy(size_t index)
{
    struct proxy *proxy = &network.proxies[index];
    scan_engine_destroy(proxy->engine);
    topology_release(proxy->routing);
    if (index != 1) {
        scan_history_destroy(proxy->history);
        node_share_destroy(proxy->share);
    }
}

void network_create(const struct scan_settings *settings)
{
    network.settings = *settings;
    network.now_us = US_PER_S;
    network.packet_count = 0;
    network.largest_count = 0;
    for (size_t i = 0; i < PROXIES; i++)
        start_proxy(i);
}

void network_destroy(void)
{
    for (size_t i = PROXIES; i-- > 0;)
        stop_proxy(i);
    while (network.packet_count > 0) {
        struct packet *packet = &network.packets[--network.packet_count];
        scan_exchange_fail(packet->exchange, "the test is over");
        buffer_free(&packet->bytes);
    }
}

struct scan_engine *network_engine(size_t proxy)
{
    return network.proxies[proxy].engine;
}

void network_restart_proxy(void)
{
    stop_proxy(PROXIES - 1);
    start_proxy(PROXIES - 1);
}

uint64_t network_largest_count(void)
{
    return network.largest_count;
}

static void run(struct packet *packet)
{
    struct buffer replies = {0};
    bool asking = false;
    for (struct bytes rest = buffer_bytes(&packet->bytes); rest.length > 0;) {
        struct bytes words[MAX_WORDS] = {0};
        uint64_t count = 0;
        struct bytes header = bytes_skip(bytes_split(&rest, '\n'), 1);
        bytes_to_uint64(bytes_split(&header, '\r'), &count);
        for (size_t i = 0; i < count; i++)
            words[i] = resp_next(&rest).text;
        sim_answer(packet->node, words, count, asking, &replies);
        asking = bytes_is(words[0], "asking");
        if (bytes_is(words[0], "scan") && bytes_to_uint64(words[3], &count))
            network.largest_count = MAX_OF(network.largest_count, count);
    }
    buffer_free(&packet->bytes);
    packet->bytes = replies;
    packet->has_run = true;
    char run_id[sizeof "0123456789abcdef"];
    (void)snprintf(run_id, sizeof run_id, "%" PRIx64, sim.nodes[packet->node].process);
    packet->process = sim.hides_process ? 0 : bytes_hash(bytes_of(run_id), 0);
}

static void move_packet(size_t index)
{
    struct packet packet = network.packets[index];
    if (!packet.has_run && sim.nodes[packet.node].alive) {
        run(&network.packets[index]);
        return;
    }
    network.packets[index] = network.packets[--network.packet_count];
    if (packet.has_run)
        scan_exchange_answer(packet.exchange, buffer_bytes(&packet.bytes), packet.process);
    else
        scan_exchange_fail(packet.exchange, "it is down");
    buffer_free(&packet.bytes);
}

void network_step(void)
{
    network.now_us += network.packet_count > 0 ? HOP_US / (int64_t)network.packet_count : 10 * US_PER_MS;
    if (network.packet_count > 0)
        move_packet(sim_below(network.packet_count));
    for (struct proxy *proxy = network.proxies; proxy < network.proxies + PROXIES; proxy++) {
        if (proxy->wants_refresh && sim_chance(10))
            read_routing(proxy);
        if (proxy->tick_us != 0 && proxy->tick_us <= network.now_us) {
            proxy->tick_us = 0;
            scan_engine_tick(proxy->engine);
        }
    }
}
