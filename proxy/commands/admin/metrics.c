#include "commands/admin/metrics.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "session/session.h"

#include <inttypes.h>

/* Nothing but uint64_t, so that two can be added word by word. */
struct totals {
    struct counters own;
    struct router_counters router;
    uint64_t clients, blocked_clients, subscribers, buffer_bytes, links, private_links, users;
};

#define TOTAL(field) offsetof(struct totals, field)

/* Rows of one name stand together, and the first has the type and the help. */
static const struct {
    const char *name, *labels;
    size_t offset;
    const char *type, *help;
} series[] = {
    {"clients", "", TOTAL(clients), "gauge", "Connected clients."},
    {"blocked_clients", "", TOTAL(blocked_clients), "gauge", "Clients that wait in a blocking command."},
    {"subscribers", "", TOTAL(subscribers), "gauge", "Clients with a subscription."},
    {"users", "", TOTAL(users), "gauge", "Signed-in users, counted once in each worker."},
    {"buffer_bytes", "", TOTAL(buffer_bytes), "gauge", "Memory that holds requests and replies."},
    {"links", "", TOTAL(links), "gauge", "Workers' connections to nodes."},
    {"private_links", "", TOTAL(private_links), "gauge", "Those of them that serve one client."},
    {"connections_total", "", TOTAL(own.connections), "counter", "Clients accepted."},
    {"rejected_connections_total", "", TOTAL(own.rejected_connections), "counter",
     "Clients refused at max_clients."},
    {"dropped_clients_total", "", TOTAL(own.dropped_clients), "counter",
     "Clients closed at a limit, or for lost access."},
    {"errors_total", "{kind=\"protocol\"}", TOTAL(own.protocol_errors), "counter", "Errors by their cause."},
    {"errors_total", "{kind=\"unknown_command\"}", TOTAL(own.unknown_commands), NULL, NULL},
    {"errors_total", "{kind=\"sign_in\"}", TOTAL(own.failed_sign_ins), NULL, NULL},
    {"errors_total", "{kind=\"cross_slot\"}", TOTAL(own.cross_slot_refusals), NULL, NULL},
    {"errors_total", "{kind=\"timeout\"}", TOTAL(router.timeouts), NULL, NULL},
    {"errors_total", "{kind=\"unknown_outcome\"}", TOTAL(router.unknown_outcomes), NULL, NULL},
    {"errors_total", "{kind=\"link\"}", TOTAL(router.link_failures), NULL, NULL},
    {"redirects_total", "{kind=\"moved\"}", TOTAL(router.moved), "counter", "Redirects followed."},
    {"redirects_total", "{kind=\"ask\"}", TOTAL(router.asked), NULL, NULL},
    {"retries_total", "", TOTAL(router.retries), "counter", "Commands sent again because they had not run."},
    {"scan_pages_total", "", TOTAL(own.scan_pages), "counter", "Pages of SCAN answered."},
    {"scan_repairs_total", "", TOTAL(own.scan_repairs), "counter", "Repairs of some slots by an iteration."},
    {"scan_narrowed_total", "", TOTAL(own.scan_narrowed), "counter", "Iterations narrowed to one slot."},
};

struct scrape {
    struct tour tour;
    struct totals totals;
    struct catalog *catalog;
    struct topology *topology;
    struct command_counters *commands;
    bool *unreachable; /* by the topology's nodes */
    size_t worker_count;
    uint64_t worker_clients[CONFIG_MAX_WORKERS];
};

static void add_words(void *total, const void *part, size_t size)
{
    for (size_t i = 0; i < size / sizeof(uint64_t); i++)
        ((uint64_t *)total)[i] += ((const uint64_t *)part)[i];
}

static void note_nodes(struct scrape *scrape, const struct router *router)
{
    if (!scrape->topology && router->topology) {
        scrape->topology = topology_retain(router->topology);
        scrape->unreachable = memory_array(router->topology->node_count, sizeof(bool));
    }
    for (size_t i = 0; scrape->topology && i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        const struct topology_node *listed = node ? topology_find(scrape->topology, node->endpoint.id) : NULL;
        if (listed && !router_is_well(router, node))
            scrape->unreachable[listed - scrape->topology->nodes] = true;
    }
}

static void visit(struct tour *tour, struct worker_state *worker)
{
    struct scrape *scrape = (struct scrape *)tour;
    struct totals own = {
        .own = worker_state_count(worker),
        .router = worker->router.counters,
        .buffer_bytes = pool_used(),
        .private_links = worker->router.private_links,
        .users = worker->identity_count,
    };
    list_each(item, &worker->sessions) {
        const struct session *session = CONTAINER_OF(item, struct session, in_worker);
        own.clients++;
        own.blocked_clients += session_may_be_blocked(session);
        own.subscribers += session_has_mode(session, MODE_SUBSCRIBED);
    }
    links_each(link, &worker->router)
        own.links++;
    add_words(&scrape->totals, &own, sizeof own);
    scrape->worker_clients[scrape->worker_count++] = own.clients;
    note_nodes(scrape, &worker->router);

    if (!worker->catalog)
        return;
    if (!scrape->catalog || worker->catalog->count > scrape->catalog->count) {
        catalog_release(scrape->catalog);
        scrape->catalog = catalog_retain(worker->catalog);
    }
    add_words(scrape->commands, worker->command_counters, worker->catalog->count * sizeof *scrape->commands);
}

struct tour *metrics_tour_new(void)
{
    struct scrape *scrape = memory_new(sizeof *scrape);
    scrape->tour.visit = visit;
    scrape->commands = memory_array(MAX_COMMANDS, sizeof *scrape->commands);
    return &scrape->tour;
}

struct page {
    struct buffer *out;
    bool comments;
};

static void introduce(struct page page, const char *name, const char *type, const char *help)
{
    if (page.comments && help)
        buffer_printf(page.out, "# HELP respan_%s %s\n# TYPE respan_%s %s\n", name, help, name, type);
}

static void write_latencies(struct buffer *out, const char *name, const struct command_counters *counters)
{
    static const char prefix[] = "respan_command_duration_seconds";
    uint64_t below = 0;
    for (unsigned bucket = 0; bucket < LATENCY_BUCKETS - 1; bucket++) {
        below += counters->buckets[bucket];
        buffer_printf(out, "%s_bucket{command=\"%s\",le=\"%.6f\"} %" PRIu64 "\n", prefix, name,
                      (double)(1U << (bucket + FIRST_BUCKET_SHIFT)) / US_PER_S, below);
    }
    buffer_printf(out, "%s_bucket{command=\"%s\",le=\"+Inf\"} %" PRIu64 "\n", prefix, name, counters->calls);
    buffer_printf(out, "%s_sum{command=\"%s\"} %.6f\n", prefix, name,
                  (double)counters->latency_us / US_PER_S);
    buffer_printf(out, "%s_count{command=\"%s\"} %" PRIu64 "\n", prefix, name, counters->calls);
}

/* Only commands that have been used appear. */
static void write_commands(struct page page, const struct scrape *scrape)
{
    size_t count = scrape->catalog ? scrape->catalog->count : 0;
    const struct command_counters *counters = scrape->commands;
    introduce(page, "commands_total", "counter", "Commands answered.");
    for (size_t id = 0; id < count; id++)
        if (counters[id].calls > 0)
            buffer_printf(page.out, "respan_commands_total{command=\"%s\"} %" PRIu64 "\n",
                          catalog_at(scrape->catalog, id)->name, counters[id].calls);
    introduce(page, "command_errors_total", "counter", "Commands answered with an error.");
    for (size_t id = 0; id < count; id++)
        if (counters[id].calls > 0)
            buffer_printf(page.out, "respan_command_errors_total{command=\"%s\"} %" PRIu64 "\n",
                          catalog_at(scrape->catalog, id)->name, counters[id].errors);
    introduce(page, "command_duration_seconds", "histogram",
              "Time from the start of a command to its reply.");
    for (size_t id = 0; id < count; id++)
        if (counters[id].calls > 0)
            write_latencies(page.out, catalog_at(scrape->catalog, id)->name, &counters[id]);
}

static void write_node(struct buffer *out, const char *metric, const struct topology_node *node,
                       unsigned value)
{
    char address[ADDRESS_TEXT_SIZE];
    buffer_printf(out, "respan_%s{node=\"%s\",id=\"%s\",role=\"%s\"} %u\n", metric,
                  address_format(&node->endpoint.address, address), node->endpoint.id,
                  node->is_primary ? "primary" : "replica", value);
}

static void write_nodes(struct page page, const struct scrape *scrape)
{
    size_t count = scrape->topology ? scrape->topology->node_count : 0;
    introduce(page, "node_up", "gauge",
              "1 unless the cluster has marked the node as failed, or a worker cannot reach it.");
    for (size_t i = 0; i < count; i++)
        write_node(page.out, "node_up", &scrape->topology->nodes[i],
                   !scrape->topology->nodes[i].failed && !scrape->unreachable[i]);
    introduce(page, "node_slots", "gauge", "Slots that the node owns.");
    for (size_t i = 0; i < count; i++)
        write_node(page.out, "node_slots", &scrape->topology->nodes[i],
                   scrape->topology->nodes[i].slot_count);
}

void metrics_write(struct tour *tour, bool comments, struct buffer *out)
{
    struct scrape *scrape = (struct scrape *)tour;
    struct page page = {out, comments};
    introduce(page, "build_info", "gauge", "The version of respan.");
    buffer_printf(out, "respan_build_info{version=\"" RESPAN_VERSION "\"} 1\n");
    introduce(page, "uptime_seconds", "gauge", "Time since the start.");
    buffer_printf(out, "respan_uptime_seconds %" PRId64 "\n",
                  (clock_us() - tour->shared->started_us) / US_PER_S);
    for (size_t i = 0; i < COUNT_OF(series); i++) {
        uint64_t value = 0;
        memcpy(&value, (const char *)&scrape->totals + series[i].offset, sizeof value);
        introduce(page, series[i].name, series[i].type, series[i].help);
        buffer_printf(out, "respan_%s%s %" PRIu64 "\n", series[i].name, series[i].labels, value);
    }
    introduce(page, "worker_clients", "gauge", "Connected clients of each worker.");
    for (size_t i = 0; i < scrape->worker_count; i++)
        buffer_printf(out, "respan_worker_clients{worker=\"%zu\"} %" PRIu64 "\n", i,
                      scrape->worker_clients[i]);
    write_nodes(page, scrape);
    write_commands(page, scrape);
    topology_release(scrape->topology);
    catalog_release(scrape->catalog);
    free(scrape->unreachable);
    free(scrape->commands);
}
