#include "scan/report.h"

#include "resp/value.h"
#include "resp/write.h"

enum {
    SMALL_VIEW_BYTES = 16 * 1024 /* about a hundred nodes */
};

/* Counters come before marks, so a key that leaves between the two shows in the later report's counters. */
enum section {
    SERVER,
    REPLICATION,
    COMMANDSTATS,
    KEYSPACE,
    NODES
};

static const char *const commands[REPORT_COMMANDS] = {
    [SERVER] = "INFO server",     [REPLICATION] = "INFO replication", [COMMANDSTATS] = "INFO commandstats",
    [KEYSPACE] = "INFO keyspace", [NODES] = "CLUSTER NODES",
};

#define VERSION(major, minor) ((major)*UINT64_C(1000) + (minor))

void report_request(struct buffer *out)
{
    for (size_t i = 0; i < REPORT_COMMANDS; i++)
        resp_command_text(out, commands[i]);
}

static uint64_t number_or_zero(struct bytes text)
{
    uint64_t number = 0;
    return bytes_to_uint64(text, &number) ? number : 0;
}

/* The 7 in `name:calls=7,usec=9`. */
static uint64_t first_count(struct bytes info, const char *name)
{
    struct bytes line = resp_info_field(info, name);
    bytes_split(&line, '=');
    return number_or_zero(bytes_split(&line, ','));
}

static uint64_t version_of(struct bytes info, const char *name)
{
    struct bytes text = resp_info_field(info, name);
    uint64_t major = number_or_zero(bytes_split(&text, '.'));
    return VERSION(major, number_or_zero(bytes_split(&text, '.')));
}

static void read_info(const struct bytes *text, struct report *report)
{
    struct holder *node = &report->node;
    /* Valkey calls itself Redis 7.2.4 as well. */
    uint64_t valkey = version_of(text[SERVER], "valkey_version");
    uint64_t redis = version_of(text[SERVER], "redis_version");
    node->slot_ordered = valkey > 0 ? valkey >= VERSION(8, 0) : redis >= VERSION(7, 4);
    report->hides_strays = valkey == 0 && redis >= VERSION(8, 4);
    node->keys = first_count(text[KEYSPACE], "db0");

    struct traces *traces = &node->traces;
    traces->process = bytes_hash(resp_info_field(text[SERVER], "run_id"), 0);
    traces->imports = first_count(text[COMMANDSTATS], "cmdstat_restore-asking");
    traces->migrations = first_count(text[COMMANDSTATS], "cmdstat_migrate");
    traces->departures = hash_number(traces->migrations, 0);
    traces->departures = hash_number(traces->departures, first_count(text[COMMANDSTATS], "cmdstat_dump"));
    traces->departures = bytes_hash(resp_info_field(text[REPLICATION], "master_replid"), traces->departures);

    /* Later servers may move slots by other means. Earlier ones do not count CONFIG RESETSTAT by itself;
     * these count it after the reset, so it leaves a mark for as long as the process lives. */
    bool known = valkey > 0 ? valkey < VERSION(9, 0) : redis >= VERSION(7, 0) && redis < VERSION(8, 0);
    traces->departures_are_complete =
        known && first_count(text[COMMANDSTATS], "cmdstat_config|resetstat") == 0;
}

static struct bytes own_line(struct bytes nodes)
{
    const char *flag = memmem(nodes.data, nodes.length, " myself", strlen(" myself"));
    const char *before = flag ? memrchr(nodes.data, '\n', (size_t)(flag - nodes.data)) : NULL;
    struct bytes rest = before ? bytes_skip(nodes, (size_t)(before - nodes.data) + 1) : nodes;
    return bytes_split(&rest, '\n');
}

static bool read_self(struct bytes nodes, struct report *report)
{
    struct topology *view = topology_parse(nodes, &report->node.endpoint.address);
    if (!view || strcmp(view->nodes[view->myself].endpoint.id, report->node.endpoint.id) != 0) {
        topology_release(view);
        return false;
    }
    const struct topology_node *self = &view->nodes[view->myself];
    report->view = view;
    report->is_primary = self->is_primary;
    report->node.traces.epoch = self->epoch;
    report->node.slot_count = self->slot_count;
    if (!self->is_primary)
        return true;
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        if (view->owner[slot] == view->myself)
            slot_set_add(&report->owned, slot);
    for (size_t i = 0; i < view->mark_count; i++) {
        /* A mark can outlive its move, as when gossip tells a source that the slot is gone. */
        const struct topology_mark *mark = &view->marks[i];
        if (mark->importing != slot_set_has(&report->owned, mark->slot))
            slot_set_add(mark->importing ? &report->importing : &report->migrating, mark->slot);
    }
    return true;
}

bool report_parse(struct bytes replies, const struct endpoint *asked, const struct topology *expected,
                  struct report *out)
{
    struct bytes text[REPORT_COMMANDS];
    for (size_t i = 0; i < REPORT_COMMANDS; i++) {
        struct resp_value reply = resp_next(&replies);
        if (reply.type != '$')
            return false;
        text[i] = reply.text;
    }
    *out = (struct report){.node.endpoint = *asked};
    read_info(text, out);

    const struct topology_node *known = expected ? topology_find(expected, asked->id) : NULL;
    if (known && text[NODES].length > SMALL_VIEW_BYTES && read_self(own_line(text[NODES]), out)) {
        report_drop_view(out);
        if (out->node.slot_count == known->slot_count)
            return true;
    }
    return read_self(text[NODES], out);
}

void report_drop_view(struct report *report)
{
    topology_release(report->view);
    report->view = NULL;
}

/* A key that left and came back leaves a trace both ways, so one unchanged side is proof enough. But a key
 * that had already left a source needs only to arrive, and a target's key needs only to leave. */
bool traces_are_steady(const struct traces *before, const struct traces *after, enum role role)
{
    bool same_epoch = before->epoch == after->epoch;
    bool none_arrived = same_epoch && before->imports == after->imports;
    bool none_left = before->departures_are_complete && after->departures_are_complete &&
                     before->departures == after->departures;
    if (before->process != after->process)
        return false;
    if (role == ROLE_TARGET)
        return none_left || (same_epoch && before->migrations == after->migrations);
    return none_arrived || (role == ROLE_OWNER && none_left);
}

uint64_t traces_hash(const struct traces *traces, enum role role, uint64_t seed)
{
    uint64_t hash = hash_number(hash_number(seed, role), traces->process);
    hash = hash_number(hash, traces->epoch);
    return hash_number(hash, role == ROLE_TARGET ? traces->migrations : traces->imports);
}
