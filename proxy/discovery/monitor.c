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
#define SLOW_SEED_US (500 * US_PER_MS) /* at the start, when a seed may be the only way to its node */
#define SILENCE_US (2 * US_PER_S)      /* how long a read waits for its first answer */
#define STUBBORN_US (60 * US_PER_S) /* when only older views come for this long, the cluster was restored */

enum {
    NODES_PER_READ = 3
};

static void begin_read(struct timer *timer);
static void meet_seeds(struct monitor *monitor);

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

static bool is_guarded(const struct node *node)
{
    return node->access.wants_password;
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
        monitor->logged_diagnosis = false;
        monitor->facts.trouble[0] = '\0';
    } else {
        if (!monitor->facts.trouble[0])
            (void)snprintf(monitor->facts.trouble, MONITOR_TROUBLE_SIZE, "no node has answered yet");
        if (monitor->failures++ % 60 == 0 || (monitor->has_diagnosis && !monitor->logged_diagnosis))
            log_error("cannot read the cluster's topology, and will keep trying: %s", monitor->facts.trouble);
        monitor->logged_diagnosis |= monitor->has_diagnosis;
    }
    monitor->facts.read_us = monitor->started_us;
    lockout_review(&monitor->lockout, &monitor->router);
    monitor->facts.is_locked_out = monitor->router.is_locked_out;
    monitor->facts.unsure = router_find_slots(&monitor->router, lockout_is_unsure);
    monitor->facts.guarded = router_find_slots(&monitor->router, is_guarded);
    editions_review(&monitor->tables.editions, &monitor->router);
    monitor->facts.catalog = monitor->tables.editions.catalog;
    router_tidy(&monitor->router);
    if (monitor->answered)
        meet_seeds(monitor);
    monitor->read_finished(monitor, &monitor->facts);
    schedule(monitor);
}

/* What a node has said explains more than that another cannot be reached. */
__attribute__((format(printf, 3, 4))) static void note_trouble(struct monitor *monitor, bool is_diagnosis,
                                                               const char *format, ...)
{
    if (monitor->has_diagnosis && !is_diagnosis)
        return;
    monitor->has_diagnosis = is_diagnosis;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(monitor->facts.trouble, MONITOR_TROUBLE_SIZE, format, arguments);
    va_end(arguments);
}

static void note_refusal(struct monitor *monitor, const struct node *node, struct bytes error)
{
    const char *advice = "";
    if (bytes_contain(error, NO_CLUSTER))
        advice = "; it is a standalone server, which clients can use directly. Give a node of a cluster as "
                 "the seed";
    else if (bytes_start_with(error, "NOAUTH"))
        advice =
            " Set password in [cluster] or RESPAN_CLUSTER_PASSWORD, and user if it is not the default user's";
    else if (bytes_start_with(error, "NOPERM"))
        advice = "; the proxy's own user needs +cluster|nodes";
    note_trouble(monitor, true, "node %.80s answered %.*s%s", node->name, RESP_QUOTE(error), advice);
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

static void accept_view(struct monitor *monitor, struct topology *view)
{
    struct topology *current = monitor->facts.topology;
    monitor->accepted_us = monitor->router.loop->now_us;
    monitor->from_majority = topology_has_majority(view);
    seeds_mark(&monitor->seeds, monitor->router.config, view);
    bool is_disputed = current && topology_keep_own_ip(view, current);
    uint16_t own_slots = view->nodes[view->myself].slot_count;
    if (own_slots > 0)
        monitor->needs_witness = is_disputed && own_slots == SLOT_COUNT;
    if (!current || !topology_equal(view, current)) {
        topology_log_changes(current, view);
        router_update(&monitor->router, view, monitor->started_us);
        monitor->facts.topology = monitor->router.topology;
    }
}

static bool serves_slots(const struct node *node)
{
    return node && node->slot_count > 0 && !node->failed;
}

static bool any_wants_password(const struct monitor *monitor)
{
    bool wanted = monitor->wants_password;
    for (size_t i = 0; i < monitor->router.node_capacity; i++)
        wanted |= serves_slots(monitor->router.nodes[i]) && is_guarded(monitor->router.nodes[i]);
    return wanted;
}

static void note_answer(struct monitor *monitor, const struct node *node, struct resp_value hello)
{
    struct cluster_facts *facts = &monitor->facts;
    facts->open_access = (facts->open_access || node->access.is_open) && !any_wants_password(monitor);
    char version[sizeof facts->version];
    bytes_to_string(resp_field(hello, "version").text, version, sizeof version);
    if (!monitor->answered || strverscmp(version, facts->version) < 0)
        memcpy(facts->version, version, sizeof version);
    bytes_to_string(resp_field(hello, "server").text, facts->server, sizeof facts->server);
    if (!monitor->answered)
        timer_start(monitor->router.loop, &monitor->timer, monitor->reads == 0 ? SLOW_SEED_US : STRAGGLER_US,
                    end_read);
    monitor->answered = true;
}

/* A link that never signed in goes on being served after a password was set, where a new one would not be. */
static bool outlives_its_access(const struct link *link)
{
    const struct node_access *access = &link->node->access;
    return !link->router->config->cluster.password[0] && access->wants_password && !access->served_outsider;
}

static bool is_refused(const struct link *link, struct bytes verdict, struct bytes nodes)
{
    return resp_is_error(verdict) || bytes_start_with(nodes, "-NOAUTH") ||
           bytes_start_with(nodes, "-NOPERM") || outlives_its_access(link);
}

/* `replies` are those to EDITION_COMMANDS. Another cluster's commands are as little wanted as its view. */
static void consider(struct monitor *monitor, const struct link *link, struct topology *view,
                     struct bytes replies)
{
    bool is_ours = monitor->facts.topology && topology_share_a_node(view, monitor->facts.topology);
    if (is_ours)
        monitor->known_answered_us = monitor->router.loop->now_us;
    bool is_acceptable = should_accept(monitor, view);
    struct node *node =
        is_ours || is_acceptable ? router_node(&monitor->router, &view->nodes[view->myself].endpoint) : NULL;
    if (!node)
        return;
    table_reader_check(&monitor->tables, link, node, replies);
    if (!monitor->tables.editions.catalog) {
        if (monitor->tables.trouble[0])
            note_trouble(monitor, true, "%s", monitor->tables.trouble);
        return;
    }
    if (is_acceptable)
        accept_view(monitor, view);
    if (!outlives_its_access(link))
        lockout_note_admission(&monitor->lockout, node, link);
    note_answer(monitor, link->node, resp_read(replies));
}

static void take_view(struct monitor *monitor, const struct link *link, struct bytes replies, bool signed_in)
{
    const char *name = link->node->name;
    struct bytes verdict = signed_in ? resp_next(&replies).whole : RESP_OK;
    struct resp_value nodes = resp_next(&replies);
    struct topology *view = NULL;
    if (is_refused(link, verdict, nodes.whole))
        lockout_note_refusal(&monitor->lockout, link);
    if (bytes_start_with(verdict, "-WRONGPASS"))
        note_trouble(monitor, true, "node %.80s " OWN_USER_REFUSED, name);
    else if (resp_is_error(verdict))
        note_trouble(monitor, true, "node %.80s answered AUTH with %.*s", name,
                     RESP_QUOTE(handshake_quote_verdict(resp_read(verdict).text)));
    else if (resp_is_error(nodes.whole))
        note_refusal(monitor, link->node, nodes.text);
    else if (!(view = topology_parse(nodes.text, &link->node->endpoint.address)))
        note_trouble(monitor, true, "node %.80s gave a malformed topology", name);
    else if (!topology_has_slots(view))
        note_trouble(monitor, true, "node %.80s is in a cluster that serves no slot", name);
    else
        consider(monitor, link, view, replies);
    topology_release(view);
}

/* Each node of a read is first asked whether it wants a password, and then for its view. The calls have the
 * node as their context, and the number of their read as their index. */

static bool is_asking(const struct monitor *monitor, const struct node *node)
{
    list_each(item, &monitor->flow.order.calls)
        if (CONTAINER_OF(item, struct call, in_order)->context == node)
            return true;
    return false;
}

static bool is_current(const struct monitor *monitor, uint32_t read)
{
    return monitor->reading && read == (uint32_t)monitor->reads;
}

static bool read_is_pending(const struct monitor *monitor)
{
    list_each(item, &monitor->flow.order.calls) {
        const struct call *call = CONTAINER_OF(item, struct call, in_order);
        if (call->context && is_current(monitor, call->index))
            return true;
    }
    return !monitor->tables.editions.catalog && table_reader_is_fetching(&monitor->tables);
}

static void on_view(struct call *call, const struct answer *answer);

/* Between reads it counts for the one that has ended, and can only tell of a seed, an edition or trouble. */
static void ask_for_view(struct monitor *monitor, struct node *node)
{
    struct buffer commands = {0};
    bool signs_in = handshake_sign_in_proxy(monitor->router.config, &commands);
    resp_command_text(&commands, "CLUSTER NODES");
    buffer_append(&commands, BYTES(EDITION_COMMANDS));
    struct call *call =
        call_new(&monitor->lane, ROUTE_NODE, slice_lend(buffer_bytes(&commands)), on_view, node);
    call->node = node;
    call->replies = signs_in + 1U + EDITION_REPLIES;
    call->framing = signs_in ? FRAMING_AUTH : FRAMING_COUNTED;
    call->index = (uint32_t)monitor->reads - !monitor->reading;
    flow_send(&monitor->flow, call);
    buffer_free(&commands);
}

/* One node that wants a password is enough to ask clients for one, even if it tells us nothing else, since
 * links that are already open would go on serving them. */
static void on_probed(struct access_probe *probe, struct node *node, bool has_opened)
{
    struct monitor *monitor = CONTAINER_OF(probe, struct monitor, probe);
    monitor->wants_password |= node->access.wants_password;
    monitor->facts.open_access &= !node->access.wants_password;
    if (has_opened)
        monitor_ask(monitor, false); /* the others have probably lost their passwords too */
    ask_for_view(monitor, node);
}

static void ask_node(struct monitor *monitor, struct node *node)
{
    if (!node || is_asking(monitor, node))
        return;
    if (node->failures == 0)
        (void)lane_shared(&monitor->lane, node, false); /* so that its handshake overlaps the probe */
    if (!access_probe_start(&monitor->probe, node, (uint32_t)monitor->reads))
        on_probed(&monitor->probe, node, false);
}

static struct node *seed_node(struct monitor *monitor, size_t index)
{
    const struct address *seed = &monitor->router.config->cluster.seeds.items[index];
    return router_node(&monitor->router, &(struct endpoint){.address = *seed});
}

static void ask_seeds(struct monitor *monitor)
{
    monitor->asked_seeds = true;
    for (size_t i = 0; i < monitor->router.config->cluster.seeds.count; i++)
        ask_node(monitor, seed_node(monitor, i));
}

static void continue_read(struct monitor *monitor)
{
    if (!read_is_pending(monitor) && !monitor->answered && !monitor->asked_seeds)
        ask_seeds(monitor);
    if (!read_is_pending(monitor))
        end_read(&monitor->timer);
}

/* It goes into the next topology. A worker that cannot reach a node keeps asking for one. */
static void note_seed(struct monitor *monitor, const struct link *link)
{
    if (link && link->id[0])
        seeds_note(&monitor->seeds, monitor->router.config, &link->address, link->id);
}

/* A distant node may be late for every read, and nobody else can tell what it runs or whom it admits. */
static void take_late_answer(struct monitor *monitor, const struct link *link, struct bytes replies,
                             bool signed_in)
{
    struct bytes verdict = signed_in ? resp_next(&replies).whole : RESP_OK;
    struct bytes nodes = resp_next(&replies).whole;
    bool has_answered = link->node->listed && link->id[0] && !resp_is_error(verdict) && !resp_is_error(nodes);
    if (has_answered)
        table_reader_check(&monitor->tables, link, link->node, replies);
    if (is_refused(link, verdict, nodes))
        lockout_note_refusal(&monitor->lockout, link);
    else if (has_answered)
        lockout_note_admission(&monitor->lockout, link->node, link);
}

/* A view that outlasted its read may be older than what has been read since, and is left alone. */
static void on_view(struct call *call, const struct answer *answer)
{
    struct monitor *monitor = CONTAINER_OF(call->flow, struct monitor, flow);
    note_seed(monitor, answer->link);
    if (!answer->link && (is_current(monitor, call->index) || monitor->failures > 0)) {
        struct bytes error = resp_read(answer->reply.bytes).text;
        bytes_split(&error, ' ');
        note_trouble(monitor, false, "%.*s", (int)error.length, error.data);
    }
    bool signed_in = call->framing == FRAMING_AUTH;
    if (!is_current(monitor, call->index)) {
        if (answer->link)
            take_late_answer(monitor, answer->link, answer->reply.bytes, signed_in);
        return;
    }
    if (answer->link)
        take_view(monitor, answer->link, answer->reply.bytes, signed_in);
    continue_read(monitor);
}

/* Views are of no use before the first table, so then that node is asked again. */
static void on_table_read(struct table_reader *tables, struct node *node)
{
    struct monitor *monitor = CONTAINER_OF(tables, struct monitor, tables);
    bool is_new = editions_review(&tables->editions, &monitor->router);
    monitor->facts.catalog = tables->editions.catalog;
    if (!tables->editions.catalog && tables->trouble[0])
        note_trouble(monitor, true, "%s", tables->trouble);
    if (tables->has_put_off)
        monitor_ask(monitor, false);
    if (!monitor->reading) {
        if (is_new)
            monitor_ask(monitor, true);
        return;
    }
    if (tables->editions.catalog && !monitor->facts.topology)
        ask_for_view(monitor, node);
    continue_read(monitor);
}

static void on_seed_met(struct call *call, const struct answer *answer)
{
    note_seed(CONTAINER_OF(call->flow, struct monitor, flow), answer->link);
}

/* Apart from any read, which a dead seed would hold up. The handshake of a new link tells who answers. */
static void meet_seeds(struct monitor *monitor)
{
    for (size_t i = 0; i < monitor->router.config->cluster.seeds.count; i++) {
        bool is_due = seeds_is_due(&monitor->seeds, &monitor->router, i, monitor->was_wanted);
        struct node *node = is_due ? seed_node(monitor, i) : NULL;
        if (!node || node->opening > 0)
            continue;
        struct call *call = call_new(&monitor->lane, ROUTE_NODE, slice_lend(BYTES("*1\r\n$5\r\nHELLO\r\n")),
                                     on_seed_met, NULL);
        call->node = node;
        call->use = LINK_PRIVATE;
        call->spends_link = true;
        flow_send(&monitor->flow, call);
    }
}

/* Nodes that own slots know the most. */
static bool is_worth_asking(const struct monitor *monitor, const struct node *node)
{
    return serves_slots(node) || monitor->failures > 0 || (monitor->needs_witness && !node->failed);
}

/* Every node gets its turn, so no one view is relied on for long. */
static void ask_known_nodes(struct monitor *monitor)
{
    struct router *router = &monitor->router;
    size_t asked = 0;
    for (size_t tried = 0; tried < router->node_capacity && asked < NODES_PER_READ; tried++) {
        struct node *node = router->nodes[monitor->rotation++ % router->node_capacity];
        if (node && node->listed && is_worth_asking(monitor, node) && !is_asking(monitor, node)) {
            ask_node(monitor, node);
            asked++;
        }
    }
}

static void begin_read(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, timer);
    monitor->reading = true;
    monitor->was_wanted = monitor->wanted;
    monitor->wanted = monitor->urgent = false;
    monitor->answered = monitor->asked_seeds = monitor->wants_password = monitor->has_diagnosis = false;
    monitor->started_us = clock_us();
    ask_known_nodes(monitor);
    if (!read_is_pending(monitor) || monitor->failures > 0)
        ask_seeds(monitor);
    int64_t patience_us = MIN_OF(SILENCE_US, monitor->router.config->cluster.timeout_us);
    timer_start(monitor->router.loop, timer, read_is_pending(monitor) ? patience_us : 0, end_read);
}

void monitor_start(struct monitor *monitor, struct loop *loop, const struct config *config, SSL_CTX *tls,
                   const struct catalog_rules *rules, monitor_listener *read_finished)
{
    memset(monitor, 0, sizeof *monitor);
    router_init(&monitor->router, loop, config);
    monitor->router.tls = tls;
    monitor->lane = (struct lane){.router = &monitor->router, .user = LANE_AUTH, .options = PLAIN_RESP2};
    monitor->router.own_lane = &monitor->lane;
    monitor->read_finished = read_finished;
    monitor->rotation = random_next() % TOPOLOGY_MAX_NODES;
    flow_init(&monitor->flow, &monitor->router);
    access_probe_init(&monitor->probe, &monitor->flow, on_probed);
    table_reader_init(&monitor->tables, &monitor->lane, rules, on_table_read);
    begin_read(&monitor->timer);
}

void monitor_stop(struct monitor *monitor)
{
    timer_stop(monitor->router.loop, &monitor->timer);
    monitor->reading = true; /* so that a late request starts nothing */
    flow_cancel_all(&monitor->flow, NULL);
    flow_cancel_all(&monitor->tables.flow, NULL);
    access_probe_destroy(&monitor->probe);
    lane_destroy(&monitor->lane);
}

void monitor_destroy(struct monitor *monitor)
{
    router_destroy(&monitor->router);
    editions_destroy(&monitor->tables.editions);
}
