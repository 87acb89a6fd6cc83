#include "discovery/monitor.h"

#include "base/random.h"
#include "cluster/handshake.h"
#include "cluster/link.h"
#include "discovery/topology_log.h"
#include "resp/value.h"
#include "resp/write.h"

#include <stdio.h>

#define URGENT_GAP_US (2 * US_PER_MS)
#define HINT_GAP_US (100 * US_PER_MS)
#define LONGEST_BACKOFF_US US_PER_S
#define STRAGGLER_US (100 * US_PER_MS) /* how long a read waits for the rest once one node has answered */
#define SILENCE_US (2 * US_PER_S)      /* and for the first */
#define STUBBORN_US (60 * US_PER_S) /* when only older views come for this long, the cluster was restored */

enum {
    NODES_PER_READ = 3
};

static void begin_read(struct timer *timer);

static void schedule(struct monitor *monitor)
{
    int64_t gap_us = random_jitter(monitor->router.config->cluster.refresh_interval_us);
    if (monitor->failures > 0)
        gap_us = random_jitter(MIN_OF(HINT_GAP_US << MIN_OF(monitor->failures - 1, 8), LONGEST_BACKOFF_US));
    else if (monitor->wanted)
        gap_us = MIN_OF(gap_us, monitor->urgent ? URGENT_GAP_US : HINT_GAP_US);
    int64_t due_us = monitor->started_us + gap_us;
    if (timer_is_running(&monitor->timer) && monitor->next_us <= due_us)
        return;
    monitor->next_us = due_us;
    timer_start(monitor->router.loop, &monitor->timer, MAX_OF(0, due_us - monitor->router.loop->now_us),
                begin_read);
}

void monitor_ask(struct monitor *monitor, bool urgent)
{
    monitor->wanted = true;
    monitor->urgent |= urgent;
    if (!monitor->reading)
        schedule(monitor);
}

static void end_read(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, timer);
    timer_stop(monitor->router.loop, timer);
    monitor->reading = false;
    monitor->reads++;
    if (monitor->answered) {
        if (monitor->failures > 0)
            log_info("the cluster answers");
        monitor->failures = 0;
        monitor->facts.trouble[0] = '\0';
    } else {
        if (!monitor->facts.trouble[0])
            (void)snprintf(monitor->facts.trouble, MONITOR_TROUBLE_SIZE, "no node has answered yet");
        if (monitor->failures++ % 60 == 0)
            log_error("cannot read the cluster's topology, and will keep trying: %s", monitor->facts.trouble);
    }
    monitor->facts.read_us = monitor->started_us;
    router_tidy(&monitor->router);
    monitor->listener->read_finished(monitor, &monitor->facts);
    schedule(monitor);
}

static void note_trouble(struct monitor *monitor, const struct link *link, const char *what,
                         struct bytes text)
{
    if (link)
        (void)snprintf(monitor->facts.trouble, MONITOR_TROUBLE_SIZE, "node %.80s %s%.*s", link->node->name,
                       what, RESP_QUOTE(text));
    else
        bytes_to_string(
            (struct bytes){text.data + 4, MIN_OF(MAX_OF(text.length, 4) - 4, MONITOR_TROUBLE_SIZE - 1)},
            monitor->facts.trouble, MONITOR_TROUBLE_SIZE);
}

static bool should_accept(const struct monitor *monitor, const struct topology *view)
{
    const struct topology *current = monitor->facts.topology;
    int64_t now_us = monitor->router.loop->now_us;
    if (!current)
        return true;
    /* Another cluster at a seed's address counts only once ours has been silent for a while. */
    if (!topology_share_a_node(view, current))
        return monitor->failures > 0 && now_us - monitor->known_answered_us > SILENCE_US;
    bool majority = topology_has_majority(view);
    if (topology_is_behind(view, current))
        return majority && now_us - monitor->accepted_us > STUBBORN_US;
    /* Addresses and membership have no epochs, so a node that is cut off must show that it knows more. */
    return majority || !monitor->from_majority || topology_is_behind(current, view);
}

/* Returns whether the view was of use. */
static bool consider(struct monitor *monitor, struct topology *view)
{
    struct topology *current = monitor->facts.topology;
    bool ours = current && topology_share_a_node(view, current);
    if (ours)
        monitor->known_answered_us = monitor->router.loop->now_us;
    if (!should_accept(monitor, view))
        return ours;
    monitor->accepted_us = monitor->router.loop->now_us;
    monitor->from_majority = topology_has_majority(view);
    if (!current || !topology_equal(view, current)) {
        topology_log_changes(current, view);
        router_update(&monitor->router, view, monitor->started_us);
        monitor->facts.topology = monitor->router.topology;
    }
    return true;
}

static void send_to(struct monitor *monitor, struct node *node, const struct buffer *commands,
                    uint32_t replies, enum framing framing, call_done *done)
{
    struct call *call = call_new(&monitor->lane, ROUTE_NODE, slice_lend(buffer_bytes(commands)), done, node);
    call->node = node;
    call->replies = replies;
    call->framing = framing;
    call->index = (uint32_t)monitor->reads;
    flow_send(&monitor->flow, call);
}

static bool is_asking(const struct monitor *monitor, const struct node *node)
{
    list_each(item, &monitor->flow.order.calls)
        if (CONTAINER_OF(item, struct call, in_order)->context == node)
            return true;
    return false;
}

static void on_view(struct call *call, const struct answer *answer);

static bool serves_slots(const struct node *node)
{
    return node && node->slot_count > 0 && !node->failed;
}

/* Access is open only on proof: the link was signed out, and was served all the same. One node that wants a
 * password is enough to ask clients for one, even if it tells us nothing else, since links that are already
 * open would go on serving them. */
static void on_signed_out(struct call *call, const struct answer *answer)
{
    struct monitor *monitor = CONTAINER_OF(call->flow, struct monitor, flow);
    if (!answer->link)
        return;
    struct node *node = answer->link->node;
    struct bytes replies = answer->reply.bytes;
    struct resp_value reset = resp_next(&replies);
    struct resp_value probe = resp_next(&replies);
    bool signed_out = bytes_equal(reset.whole, BYTES("+RESET\r\n"));
    bool served =
        !resp_is_error(probe.whole) || bytes_start_with(probe.whole, "-BUSY"); /* said only to users */
    bool is_open = signed_out && served;
    if (!is_open && !node->wants_password && !bytes_start_with(probe.whole, "-NOAUTH"))
        log_warning("cannot tell whether node %s wants a password, so every client must sign in: %.*s",
                    node->name, RESP_QUOTE((signed_out ? probe : reset).text));
    if (is_open && node->wants_password)
        monitor_ask(monitor, false); /* the others have probably lost theirs too */
    node->wants_password = !is_open;
    monitor->wants_password |= !is_open;
    monitor->facts.open_access &= is_open;
}

static bool any_wants_password(const struct monitor *monitor)
{
    bool wanted = monitor->wants_password;
    for (size_t i = 0; i < monitor->router.node_capacity; i++)
        wanted |= serves_slots(monitor->router.nodes[i]) && monitor->router.nodes[i]->wants_password;
    return wanted;
}

static void ask_node(struct monitor *monitor, struct node *node, bool with_commands)
{
    if (!node || is_asking(monitor, node))
        return;
    struct buffer commands = {0};
    resp_command_text(&commands, "RESET");
    /* HELLO needs no right. A default user that is the proxy's own has to have the other, even without HELLO.
     */
    resp_command_text(&commands, monitor->router.config->cluster.password[0] ? "HELLO" : "COMMAND COUNT");
    send_to(monitor, node, &commands, 2, FRAMING_COUNTED, on_signed_out);

    commands.length = 0;
    bool signs_in = handshake_sign_in_proxy(monitor->router.config, &commands);
    resp_command_text(&commands, "CLUSTER NODES");
    resp_command_text(&commands, "HELLO");
    resp_command_text(&commands, with_commands ? "COMMAND" : "COMMAND COUNT");
    send_to(monitor, node, &commands, 3 + signs_in, signs_in ? FRAMING_AUTH : FRAMING_COUNTED, on_view);
    buffer_free(&commands);
}

static void ask_seeds(struct monitor *monitor)
{
    const struct address_list *seeds = &monitor->router.config->cluster.seeds;
    monitor->asked_seeds = true;
    for (size_t i = 0; i < seeds->count; i++)
        ask_node(monitor, router_node(&monitor->router, &(struct endpoint){.address = seeds->items[i]}),
                 false);
}

/* Returns whether the commands are known well enough to go on with this node's view. */
static bool take_commands(struct monitor *monitor, const struct link *link, struct resp_value reply)
{
    if (reply.type == ':' && reply.number > monitor->command_count) {
        if (!monitor->fetching || !is_asking(monitor, monitor->fetching)) {
            monitor->fetching = link->node;
            ask_node(monitor, link->node, true);
        }
    } else if (reply.type == '*' && monitor->listener->commands_found(monitor, reply.whole)) {
        monitor->command_count = reply.number;
    } else if (reply.type != ':') {
        note_trouble(monitor, link,
                     "did not list its commands: ", reply.type == '-' ? reply.text : BYTES(""));
    }
    return monitor->command_count > 0;
}

static void take_view(struct monitor *monitor, const struct link *link, struct bytes replies, bool signed_in)
{
    struct bytes verdict = signed_in ? resp_next(&replies).whole : RESP_OK;
    struct resp_value nodes = resp_next(&replies);
    struct resp_value hello = resp_next(&replies);
    if (bytes_start_with(verdict, "-WRONGPASS")) {
        note_trouble(monitor, link, OWN_USER_REFUSED, BYTES(""));
        return;
    }
    if (resp_is_error(verdict)) {
        note_trouble(monitor, link, "answered AUTH with ", handshake_quote_verdict(resp_read(verdict).text));
        return;
    }
    if (resp_is_error(nodes.whole)) {
        note_trouble(monitor, link, "answered ", nodes.text);
        return;
    }
    struct topology *view = topology_parse(nodes.text, &link->node->endpoint.address);
    if (!view || !topology_has_slots(view))
        note_trouble(monitor, link,
                     view ? "is in a cluster that serves no slot" : "gave a malformed topology", BYTES(""));
    else if (take_commands(monitor, link, resp_next(&replies)) && consider(monitor, view)) {
        monitor->facts.open_access = !any_wants_password(monitor);
        char version[sizeof monitor->facts.version];
        bytes_to_string(resp_field(hello, "version").text, version, sizeof version);
        if (!monitor->answered || strverscmp(version, monitor->facts.version) < 0)
            memcpy(monitor->facts.version, version, sizeof version);
        bytes_to_string(resp_field(hello, "server").text, monitor->facts.server,
                        sizeof monitor->facts.server);
        if (!monitor->answered && monitor->reading)
            timer_start(monitor->router.loop, &monitor->timer, STRAGGLER_US, end_read);
        monitor->answered = true;
    }
    topology_release(view);
}

static bool read_is_pending(const struct monitor *monitor)
{
    list_each(item, &monitor->flow.order.calls)
        if (CONTAINER_OF(item, struct call, in_order)->index == (uint32_t)monitor->reads)
            return true;
    return false;
}

/* An answer that outlasted its read may be older than what has been read since, and is left alone. */
static void on_view(struct call *call, const struct answer *answer)
{
    struct monitor *monitor = CONTAINER_OF(call->flow, struct monitor, flow);
    if (!monitor->reading || call->index != (uint32_t)monitor->reads)
        return;
    if (answer->link)
        take_view(monitor, answer->link, answer->reply.bytes, call->framing == FRAMING_AUTH);
    else
        note_trouble(monitor, NULL, "", resp_read(answer->reply.bytes).text);
    if (!read_is_pending(monitor) && !monitor->answered && !monitor->asked_seeds)
        ask_seeds(monitor);
    if (!read_is_pending(monitor))
        end_read(&monitor->timer);
}

/* Every node gets its turn, so no one view is relied on for long. Nodes that own slots know the most. */
static void ask_known_nodes(struct monitor *monitor)
{
    struct router *router = &monitor->router;
    size_t asked = 0;
    for (size_t tried = 0; tried < router->node_capacity && asked < NODES_PER_READ; tried++) {
        struct node *node = router->nodes[monitor->rotation++ % router->node_capacity];
        if (node && node->listed && (serves_slots(node) || monitor->failures > 0) &&
            !is_asking(monitor, node)) {
            ask_node(monitor, node, false);
            asked++;
        }
    }
}

static void begin_read(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, timer);
    monitor->reading = true;
    monitor->wanted = monitor->urgent = false;
    monitor->answered = monitor->asked_seeds = monitor->wants_password = false;
    monitor->started_us = clock_us();
    ask_known_nodes(monitor);
    if (!read_is_pending(monitor) || monitor->failures > 0)
        ask_seeds(monitor);
    int64_t patience_us = MIN_OF(SILENCE_US, monitor->router.config->cluster.timeout_us);
    timer_start(monitor->router.loop, timer, read_is_pending(monitor) ? patience_us : 0, end_read);
}

void monitor_start(struct monitor *monitor, struct loop *loop, const struct config *config, SSL_CTX *tls,
                   const struct monitor_listener *listener)
{
    memset(monitor, 0, sizeof *monitor);
    router_init(&monitor->router, loop, config);
    monitor->router.tls = tls;
    monitor->lane = (struct lane){.router = &monitor->router, .user = LANE_AUTH, .options = PLAIN_RESP2};
    monitor->listener = listener;
    monitor->rotation = random_next() % TOPOLOGY_MAX_NODES;
    flow_init(&monitor->flow, &monitor->router);
    begin_read(&monitor->timer);
}

void monitor_stop(struct monitor *monitor)
{
    timer_stop(monitor->router.loop, &monitor->timer);
    monitor->reading = true; /* so that a late request starts nothing */
    flow_cancel_all(&monitor->flow, NULL);
    lane_destroy(&monitor->lane);
}

void monitor_destroy(struct monitor *monitor)
{
    router_destroy(&monitor->router);
}
