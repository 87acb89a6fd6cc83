#include "commands/admin/info.h"

#include "base/memory.h"
#include "base/table.h"
#include "commands/admin/info_sum.h"
#include "net/socket.h"
#include "resp/write.h"
#include "session/gather.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

/* The first pattern that fits "section/field" decides. A field with none keeps the first node's value. */
static const struct {
    const char *pattern;
    enum rule rule;
    const char *value;
} rules[] = {
    {"Server/*_mode", FIXED, "standalone"},
    {"Server/redis_version", LOWEST_VERSION, NULL},
    {"Server/valkey_version", LOWEST_VERSION, NULL},
    {"Server/process_id", OWN, NULL},
    {"Server/run_id", OWN, NULL},
    {"Server/uptime_in_*", OWN, NULL},
    {"Server/tcp_port", OWN, NULL},
    {"Server/listener*", DROP, NULL},
    {"Server/*", FIRST, NULL},
    {"Clients/connected_clients", OWN, NULL},
    {"Clients/maxclients", OWN, NULL},
    {"Clients/cluster_connections", FIXED, "0"},
    {"Replication/role", FIXED, "master"},
    {"Replication/connected_slaves", FIXED, "0"},
    {"Replication/slave*", DROP, NULL},
    {"Replication/master_repl_offset", SUM, NULL},
    {"Replication/*", FIRST, NULL},
    {"Cluster/cluster_enabled", FIXED, "0"},
    {"Keyspace/*", LIST, NULL},
    {"Commandstats/*", LIST, NULL},
    {"Errorstats/*", LIST, NULL},
    {"Memory/number_of_*", MOST, NULL}, /* every primary has the same scripts and functions */
    {"*/*_human", HUMAN, NULL},
    {"*/*_status", WORST, NULL},
    {"*/*_ratio", MEAN, NULL},
    {"*/*_perc", MEAN, NULL},
    {"*/rdb_last_save_time", LEAST, NULL},
    {"*/*loading", MOST, NULL},
    {"*/*_in_progress", MOST, NULL},
    {"*/*_enabled", LEAST, NULL},
    {"*/*_scheduled", MOST, NULL},
    {"*/*_running", MOST, NULL},
    {"*/*_active", MOST, NULL},
    {"*/*_sec", MOST, NULL},
    {"*/*_max_*", MOST, NULL},
    {"*/latest_*", MOST, NULL},
    {"Clients/*", SUM, NULL},
    {"Memory/*", SUM, NULL},
    {"Persistence/*", SUM, NULL},
    {"Stats/*", SUM, NULL},
    {"CPU/*", SUM, NULL},
};

/* One line of the result, or a section's heading if it has no value. */
struct field {
    struct table_entry entry;
    struct list in_order, fields; /* `fields` are a heading's */
    enum rule rule;
    const char *fixed;
    struct buffer value;
    unsigned seen;
};

struct report {
    struct table table;
    struct list sections;
};

static struct field *find_field(const struct report *report, struct bytes name)
{
    return (struct field *)table_find(&report->table, name);
}

static struct field *add_field(struct report *report, struct list *list, struct bytes name)
{
    struct field *field = memory_new(sizeof *field);
    field->entry.key = name;
    list_init(&field->fields);
    list_append(list, &field->in_order);
    table_add(&report->table, &field->entry);
    return field;
}

/* Not every node has keys in every database, so their lines may come in any order. */
static struct list *find_place(struct field *section, struct bytes name)
{
    if (bytes_is(section->entry.key, "# keyspace"))
        list_each(item, &section->fields) {
            struct bytes other = CONTAINER_OF(item, struct field, in_order)->entry.key;
            if (other.length != name.length ? other.length > name.length : bytes_compare(other, name) > 0)
                return item;
        }
    return &section->fields;
}

static void choose_rule(struct field *field, struct bytes heading)
{
    char path[HOST_SIZE];
    struct bytes section = bytes_skip(heading, 2);
    (void)snprintf(path, sizeof path, "%.*s/%.*s", (int)MIN_OF(section.length, 64), section.data,
                   RESP_QUOTE(field->entry.key));
    for (size_t i = 0; i < COUNT_OF(rules); i++) {
        /* A rate is added up, though its name ends like a duration's. */
        if (fnmatch(rules[i].pattern, path, 0) == 0 && !(rules[i].rule == MOST && strstr(path, "_per_sec"))) {
            field->rule = rules[i].rule;
            field->fixed = rules[i].value;
            return;
        }
    }
}

static void take_in(struct report *report, struct bytes info)
{
    struct field *section = NULL;
    while (info.length > 0) {
        struct bytes value = bytes_split(&info, '\n');
        value = bytes_split(&value, '\r');
        if (bytes_start_with(value, "# ")) {
            section = find_field(report, value);
            section = section ? section : add_field(report, &report->sections, value);
        } else if (section && value.length > 0) {
            /* Each module has a line of the same name, so there the whole line is the name. */
            struct bytes name = bytes_split(&value, bytes_start_with(value, "module:") ? '\n' : ':');
            struct field *field = find_field(report, name);
            if (!field) {
                field = add_field(report, find_place(section, name), name);
                choose_rule(field, section->entry.key);
            }
            info_sum_fold(&field->value, field->rule, field->seen++, value);
        }
    }
}

static void write_human(const struct report *report, const struct field *field, struct buffer *out)
{
    struct bytes name = {field->entry.key.data, field->entry.key.length - strlen("_human")};
    const struct field *exact = find_field(report, name);
    if (!exact || !info_sum_write_size(buffer_bytes(&exact->value), out))
        buffer_append(out, buffer_bytes(&field->value));
}

static void write_own(const struct session *session, struct bytes name, struct buffer *out)
{
    const struct worker_state *worker = session->worker;
    int64_t uptime_s = (worker->loop->now_us - worker->shared->started_us) / US_PER_S;
    struct address near;
    if (bytes_is(name, "run_id")) {
        buffer_printf(out, "%s", worker->shared->run_id);
    } else if (bytes_is(name, "process_id")) {
        buffer_printf(out, "%d", (int)getpid());
    } else if (bytes_is(name, "tcp_port")) {
        socket_address(stream_fd(&session->stream), false, &near);
        buffer_printf(out, "%u", near.port);
    } else if (bytes_start_with(name, "uptime")) {
        buffer_printf(out, "%" PRId64, bytes_is(name, "uptime_in_days") ? uptime_s / 86400 : uptime_s);
    } else {
        buffer_printf(out, "%zu",
                      bytes_is(name, "maxclients") ? worker->config->proxy.max_clients
                                                   : atomic_load(&worker->shared->clients));
    }
}

static void write_field(const struct session *session, const struct report *report, const struct field *field,
                        struct buffer *out)
{
    if (field->rule == DROP)
        return;
    /* Valkey has renamed the field by which client libraries choose their mode. */
    if (bytes_is(field->entry.key, "server_mode") && !find_field(report, BYTES("redis_mode")))
        buffer_append(out, BYTES("redis_mode:standalone\r\n"));
    buffer_append(out, field->entry.key);
    buffer_append(out, bytes_start_with(field->entry.key, "module:") ? BYTES("") : BYTES(":"));
    if (field->rule == OWN)
        write_own(session, field->entry.key, out);
    else if (field->rule == HUMAN)
        write_human(report, field, out);
    else
        buffer_append(out, field->rule == FIXED ? bytes_of(field->fixed) : buffer_bytes(&field->value));
    buffer_append(out, BYTES("\r\n"));
}

static void write_report(const struct session *session, const struct report *report, struct buffer *out)
{
    list_each(item, &report->sections) {
        const struct field *section = CONTAINER_OF(item, struct field, in_order);
        buffer_printf(out, "%s%.*s\r\n", out->length > 0 ? "\r\n" : "", RESP_QUOTE(section->entry.key));
        list_each(inner, &section->fields)
            write_field(session, report, CONTAINER_OF(inner, struct field, in_order), out);
    }
}

static void free_field(struct report *report, struct field *field)
{
    table_remove(&report->table, &field->entry);
    buffer_free(&field->value);
    free(field);
}

static void free_report(struct report *report)
{
    list_each(item, &report->sections) {
        struct field *section = CONTAINER_OF(item, struct field, in_order);
        list_each(inner, &section->fields)
            free_field(report, CONTAINER_OF(inner, struct field, in_order));
        free_field(report, section);
    }
}

static bool wants_proxy_section(const struct args *args)
{
    bool wanted = args->count == 1;
    for (size_t i = 1; i < args->count; i++)
        wanted |= bytes_is_keyword(args->words[i], "proxy") || bytes_is_keyword(args->words[i], "default") ||
                  bytes_is_keyword(args->words[i], "all") || bytes_is_keyword(args->words[i], "everything");
    return wanted;
}

/* Client libraries send INFO as they connect, so a shard that is down must not make it fail. It is named
 * instead. */
void merge_info(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather->failures == gather->count) {
        gather_report_failure(request, gather, out);
        return;
    }
    const struct session *session = request->session;
    struct report report = {0};
    list_init(&report.sections);
    for (size_t i = 0; i < gather->count; i++)
        if (!resp_is_error(gather->parts[i].reply.bytes))
            take_in(&report, resp_read(gather->parts[i].reply.bytes).text);
    struct buffer text = {0};
    write_report(session, &report, &text);
    free_report(&report);

    struct args args = request_args(request);
    if (gather->failures > 0 || wants_proxy_section(&args))
        buffer_printf(&text,
                      "%s# Proxy\r\nrespan_version:" RESPAN_VERSION
                      "\r\nproxy_workers:%zu\r\nproxy_primaries:%u\r\n"
                      "proxy_primaries_missing:%u\r\n",
                      text.length > 0 ? "\r\n" : "", session->worker->shared->worker_count, gather->count,
                      gather->failures);
    for (size_t i = 0, missing = 0; i < gather->count; i++)
        if (resp_is_error(gather->parts[i].reply.bytes))
            buffer_printf(&text, "proxy_missing%zu:%s\r\n", missing++, gather->parts[i].node->name);
    resp_verbatim(out, session->protocol, buffer_bytes(&text));
    buffer_free(&text);
}
