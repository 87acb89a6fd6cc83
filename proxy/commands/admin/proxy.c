#include "commands/admin/proxy.h"

#include "base/memory.h"
#include "commands/admin/metrics.h"
#include "config/options.h"
#include "resp/write.h"
#include "session/session.h"

static void answer_text(struct request *request, struct buffer *text)
{
    request_answer_text(request, buffer_bytes(text));
    buffer_free(text);
}

void proxy_help(struct request *request, const struct args *args)
{
    static const char *const lines[] = {
        "PROXY <subcommand> [<arg> ...]. Subcommands are:",
        "SCAN PROGRESS <cursor>",
        "    How far an iteration has come, as a percentage.",
        "SCAN SPLIT <n>",
        "    Cursors for n iterations that together return every key; n is a power of two from 2 to 256.",
        "SCAN EXPLAIN <cursor>",
        "    The fields of a cursor.",
        "REPEATS",
        "    1 if the cluster changed under a SCAN on this connection, so that keys may repeat; otherwise 0.",
        "PRIMARY",
        "    Send this connection's reads to primaries, even with replica_reads, until RESET.",
        "NODES",
        "    The cluster's nodes and their slots.",
        "STATS",
        "    The metrics.",
        "CONFIG",
        "    The settings in force, with secrets masked.",
        "RELOAD",
        "    Read the configuration again, as SIGHUP does.",
        "COMMANDS",
        "    How each command is routed, and how it differs from one server's.",
        "HELP",
        "    Print this help.",
    };
    (void)args;
    struct buffer *out = worker_scratch(request->session->worker);
    resp_array(out, COUNT_OF(lines));
    for (size_t i = 0; i < COUNT_OF(lines); i++)
        buffer_printf(out, "+%s\r\n", lines[i]);
    request_answer_buffer(request, out);
}

void proxy_primary(struct request *request, const struct args *args)
{
    (void)args;
    request->session->reads_primaries = true;
    request_answer_bytes(request, BYTES("+OK\r\n"));
}

static void describe_slots(const struct topology *topology, size_t index, struct buffer *out)
{
    for (unsigned first = 0, end = 0; topology->nodes[index].slot_count > 0 && first < SLOT_COUNT;
         first = end) {
        while (end < SLOT_COUNT && topology->owner[end] == topology->owner[first])
            end++;
        if (topology->owner[first] == index)
            buffer_printf(out, end - first == 1 ? " %u" : " %u-%u", first, end - 1);
    }
}

void proxy_nodes(struct request *request, const struct args *args)
{
    (void)args;
    const struct topology *topology = request->session->worker->router.topology;
    struct buffer text = {0};
    for (size_t i = 0; i < topology->node_count; i++) {
        const struct topology_node *node = &topology->nodes[i];
        char address[ADDRESS_TEXT_SIZE];
        buffer_printf(&text, "%s %s %s %s %s", node->endpoint.id,
                      address_format(&node->endpoint.address, address),
                      node->is_primary ? "primary" : "replica",
                      node->primary == NO_NODE ? "-" : topology->nodes[node->primary].endpoint.id,
                      node->failed ? "failed" : "ok");
        describe_slots(topology, i, &text);
        buffer_append(&text, BYTES("\n"));
    }
    answer_text(request, &text);
}

static void finish_stats(struct tour *tour)
{
    metrics_write(tour, false, &tour->text);
    if (tour->request)
        request_answer_text(tour->request, buffer_bytes(&tour->text));
}

void proxy_stats(struct request *request, const struct args *args)
{
    (void)args;
    struct tour *tour = metrics_tour_new();
    tour->finish = finish_stats;
    tour_start_for(tour, request);
}

void proxy_config(struct request *request, const struct args *args)
{
    (void)args;
    struct buffer text = {0};
    config_print(request->session->worker->config, &text);
    answer_text(request, &text);
}

static void reload(struct tour *tour)
{
    tour->shared->reload(tour->shared, &tour->text);
}

static void finish_reload(struct tour *tour)
{
    if (tour->request && tour->text.length > 0)
        request_fail(tour->request, "ERR nothing was changed: %.*s", (int)tour->text.length - 1,
                     tour->text.data);
    else if (tour->request)
        request_answer_bytes(tour->request, RESP_OK);
}

void proxy_reload(struct request *request, const struct args *args)
{
    (void)args;
    struct tour *tour = memory_new(sizeof *tour);
    *tour = (struct tour){.prepare = reload, .finish = finish_reload};
    tour_start_for(tour, request);
}

void proxy_commands(struct request *request, const struct args *args)
{
    (void)args;
    const struct catalog *catalog = request->session->worker->catalog;
    struct buffer *out = worker_scratch(request->session->worker);
    size_t count = 0;
    for (size_t id = 0; id < catalog->count; id++)
        count += catalog_has(catalog, catalog_at(catalog, id));
    resp_array(out, count);
    for (size_t id = 0; id < catalog->count; id++) {
        const struct command *command = catalog_at(catalog, id);
        if (!catalog_has(catalog, command))
            continue;
        struct bytes note = bytes_of(command->note ? command->note : "");
        resp_command(out, (struct bytes[]){bytes_of(command->name), bytes_of(way_name(command->way)), note},
                     3);
    }
    request_answer_buffer(request, out);
}
