#include "scan/report.h"

#include "paging/layout.h"
#include "paging/query.h"
#include "resp/write.h"

enum {
    SMALL_VIEW_BYTES = 16 * 1024, /* about a hundred nodes */
    KEYS_FOR_PROOF = 16           /* a flat node with so many cannot finish its table in one probe */
};

/* Counters come before marks, so a key that leaves between the two shows in the later report's counters. */
enum section {
    SERVER,
    REPLICATION,
    COMMANDSTATS,
    KEYSPACE,
    NODES,
    SECTIONS
};

static const char *const commands[SECTIONS] = {
    [SERVER] = "INFO server",     [REPLICATION] = "INFO replication", [COMMANDSTATS] = "INFO commandstats",
    [KEYSPACE] = "INFO keyspace", [NODES] = "CLUSTER NODES",
};

enum probe {
    /* To a slot-ordered node, the very end of one of the last slots. To a flat one it is near the start of
     * its table, so it gives itself away by a cursor or a key that seems to lie before it. */
    FROM_END,
    FROM_NEAR_START, /* as good as 0 to either, but not to one that takes only the cursors that it gave out */
    FROM_START,      /* last, since a probe may delete keys that have expired */
    PROBES
};

static const uint64_t probe_cursors[PROBES] = {
    [FROM_END] = ((UINT64_C(1) << 26) - 1) << SLOT_BITS | (SLOT_COUNT - 16),
    [FROM_NEAR_START] = UINT64_C(1) << 39,
};

#define VERSION(major, minor) ((major)*UINT64_C(1000) + (minor))

static size_t sections_of(enum report_depth depth)
{
    return depth == DEPTH_COUNTERS ? NODES : SECTIONS;
}

size_t report_request(enum report_depth depth, struct buffer *out)
{
    for (size_t i = 0; i < sections_of(depth); i++)
        resp_command_text(out, commands[i]);
    if (depth != DEPTH_LAYOUT)
        return sections_of(depth);
    struct query any = {.pattern = BYTES("*")};
    for (size_t i = 0; i < PROBES; i++)
        query_write(&any, probe_cursors[i], 1, out);
    return SECTIONS + PROBES;
}

const char *report_missing_right(struct bytes replies, enum report_depth depth)
{
    for (size_t i = 0; i < sections_of(depth) && replies.length > 0; i++) {
        struct bytes reply = resp_next(&replies).whole;
        if (bytes_start_with(reply, "-NOPERM") || bytes_start_with(reply, "-ERR"))
            return i == NODES ? "+cluster|nodes" : "+info";
    }
    return NULL;
}

static uint64_t number_or_zero(struct bytes text)
{
    uint64_t number = 0;
    return bytes_to_uint64(text, &number) ? number : 0;
}

/* The 7 in `calls=7,usec=9`. */
static uint64_t first_value(struct bytes line)
{
    bytes_split(&line, '=');
    return number_or_zero(bytes_split(&line, ','));
}

static uint64_t first_count(struct bytes info, const char *name)
{
    return first_value(resp_info_field(info, name));
}

/* Each line is like `db5:keys=7,expires=0`. */
static void read_key_counts(struct bytes info, struct key_counts *counts)
{
    for (size_t i = 0; i < COUNTED_DATABASES && info.length > 0;) {
        struct bytes line = bytes_split(&info, '\n');
        struct bytes name = bytes_split(&line, ':');
        uint64_t database = 0;
        if (bytes_start_with(name, "db") && bytes_to_uint64(bytes_skip(name, 2), &database) &&
            database <= INT32_MAX) {
            counts->of[i].database = (int32_t)database;
            counts->of[i++].keys = (uint32_t)MIN_OF(first_value(line), UINT32_MAX);
        }
    }
}

uint64_t holder_keys(const struct holder *holder, int32_t database)
{
    for (size_t i = 0; i < COUNTED_DATABASES; i++)
        if (holder->keys.of[i].database == database)
            return holder->keys.of[i].keys;
    return 0;
}

static uint64_t version_of(struct bytes info, const char *name)
{
    struct bytes text = resp_info_field(info, name);
    uint64_t major = number_or_zero(bytes_split(&text, '.'));
    return VERSION(major, number_or_zero(bytes_split(&text, '.')));
}

static uint64_t hash_counts(struct bytes stats, const char *const *names, size_t count, uint64_t hash)
{
    for (size_t i = 0; i < count; i++)
        hash = hash_number(hash, first_count(stats, names[i]));
    return hash;
}

static void read_counters(const struct bytes *text, struct traces *traces)
{
    static const char *const departing[] = {"cmdstat_migrate", "cmdstat_dump"};
    static const char *const marking[] = {"cmdstat_cluster|setslot",       "cmdstat_cluster|bumpepoch",
                                          "cmdstat_cluster|addslots",      "cmdstat_cluster|delslots",
                                          "cmdstat_cluster|addslotsrange", "cmdstat_cluster|delslotsrange"};
    struct bytes stats = text[COMMANDSTATS];
    traces->process = bytes_hash(resp_info_field(text[SERVER], "run_id"), 0);
    traces->imports = first_count(stats, "cmdstat_restore-asking");
    traces->migrations = first_count(stats, "cmdstat_migrate");
    traces->transfers = first_count(stats, "cmdstat_cluster|syncslots");

    /* A reset is counted after it has run, so each leaves one call and the time that it took. */
    struct bytes reset = resp_info_field(stats, "cmdstat_config|resetstat");
    uint64_t seed = bytes_hash(resp_info_field(text[REPLICATION], "master_replid"), bytes_hash(reset, 0));
    traces->was_reset = reset.length > 0;
    traces->departures = hash_counts(stats, departing, COUNT_OF(departing), seed);
    traces->migrated = hash_number(seed, traces->migrations);
    traces->markings = hash_counts(stats, marking, COUNT_OF(marking), seed);
}

static void read_info(const struct bytes *text, struct report *report)
{
    struct holder *node = &report->node;
    /* Valkey calls itself Redis 7.2.4 as well. */
    uint64_t valkey = version_of(text[SERVER], "valkey_version");
    uint64_t redis = version_of(text[SERVER], "redis_version");
    node->slot_ordered = valkey > 0 ? valkey >= VERSION(8, 0) : redis >= VERSION(7, 4);
    read_key_counts(text[KEYSPACE], &node->keys);
    node->clock_s = number_or_zero(resp_info_field(text[SERVER], "server_time_usec")) / 1000000;
    report->is_valkey = valkey > 0;
    report->hides_strays = valkey == 0 && redis >= VERSION(8, 4);
    read_counters(text, &node->traces);
}

/* The version's word stands only where the probes tell nothing, as on a node with next to no keys. */
static void read_layout(struct bytes replies, struct report *report)
{
    uint64_t next[PROBES] = {0};
    bool may_be_ordered = true;
    for (size_t i = 0; i < PROBES; i++) {
        struct bytes reply = resp_next(&replies).whole;
        struct resp_value keys;
        if (!query_read_answer(reply, &next[i], &keys) &&
            (i == FROM_START || !bytes_start_with(reply, "-ERR"))) {
            report->layout_is_settled = bytes_start_with(reply, "-NOPERM");
            return;
        }
        may_be_ordered &= layout_is_slot_ordered(probe_cursors[i], reply);
    }
    may_be_ordered &= next[FROM_START] == 0 || next[FROM_NEAR_START] != 0;
    report->layout_is_settled =
        !may_be_ordered || (next[FROM_START] != 0 && holder_keys(&report->node, 0) >= KEYS_FOR_PROOF);
    if (report->layout_is_settled)
        report->node.slot_ordered = may_be_ordered;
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
    report->node.slot_count = report->node.traces.slots = self->slot_count;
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

static bool read_slots(struct bytes nodes, const struct topology *expected, struct report *report)
{
    const struct topology_node *known = expected ? topology_find(expected, report->node.endpoint.id) : NULL;
    if (known && nodes.length > SMALL_VIEW_BYTES && read_self(own_line(nodes), report)) {
        report_drop_view(report);
        if (report->node.slot_count == known->slot_count)
            return true;
    }
    return read_self(nodes, report);
}

/* The result is as old as the earlier report, but for its number of keys and its clock. */
static enum report_status renew(const struct report *earlier, struct report *report)
{
    struct holder fresh = report->node;
    fresh.traces.epoch = earlier->node.traces.epoch;
    fresh.traces.slots = earlier->node.traces.slots;
    if (!traces_are_equal(&earlier->node.traces, &fresh.traces) ||
        (!earlier->layout_is_settled && holder_keys(&fresh, 0) >= KEYS_FOR_PROOF))
        return REPORT_TOO_SHALLOW;
    *report = *earlier;
    report->node.endpoint = fresh.endpoint;
    report->node.keys = fresh.keys;
    report->node.clock_s = fresh.clock_s;
    return REPORT_WHOLE;
}

enum report_status report_parse(struct bytes replies, const struct report_question *question,
                                struct report *out)
{
    struct bytes text[SECTIONS] = {0};
    for (size_t i = 0; i < sections_of(question->depth); i++) {
        struct resp_value reply = resp_next(&replies);
        if (reply.type != '$')
            return REPORT_MALFORMED;
        text[i] = reply.text;
    }
    *out = (struct report){.node.endpoint = *question->node};
    read_info(text, out);

    const struct report *earlier = question->earlier;
    if (question->depth == DEPTH_LAYOUT) {
        read_layout(replies, out);
    } else if (!earlier || earlier->node.traces.process != out->node.traces.process) {
        return REPORT_TOO_SHALLOW;
    } else if (question->depth == DEPTH_COUNTERS) {
        return renew(earlier, out);
    } else {
        out->node.slot_ordered = earlier->node.slot_ordered;
        out->layout_is_settled = earlier->layout_is_settled;
    }
    return read_slots(text[NODES], question->expected, out) ? REPORT_WHOLE : REPORT_MALFORMED;
}

void report_drop_view(struct report *report)
{
    topology_release(report->view);
    report->view = NULL;
}

/* A node that takes a slot back must raise its epoch above that of the node that had it. A new epoch is thus
 * harmless only if imports account for it, and nothing can have left in any known way. If no import shows,
 * there is an unknown way. */
static bool has_only_taken(const struct traces *before, const struct traces *after, enum role role)
{
    return !after->was_reset && before->departures == after->departures &&
           before->transfers == after->transfers && after->slots > before->slots &&
           (after->imports > before->imports || role == ROLE_TARGET);
}

/* Within one epoch, a key that left and came back leaves a trace both ways, and needs a mark, so one of the
 * three unchanged is proof enough. But a key that had already left a source needs only to arrive, and a
 * target's key needs only to leave. */
bool holder_is_steady(const struct holder *before, const struct holder *after, enum role role)
{
    const struct traces *was = &before->traces;
    const struct traces *is = &after->traces;
    if (!holder_has_same_table(before, after))
        return false;
    if (was->epoch != is->epoch)
        return role != ROLE_SOURCE && has_only_taken(was, is, role);
    if (role == ROLE_TARGET)
        return was->migrations == is->migrations;
    return was->imports == is->imports ||
           (role == ROLE_OWNER && (was->migrated == is->migrated || was->markings == is->markings));
}

bool traces_are_equal(const struct traces *a, const struct traces *b)
{
    return a->process == b->process && a->epoch == b->epoch && a->slots == b->slots &&
           a->imports == b->imports && a->transfers == b->transfers && a->departures == b->departures &&
           a->markings == b->markings;
}

uint64_t traces_hash(const struct traces *traces, enum role role, uint64_t seed)
{
    uint64_t hash = hash_number(hash_number(seed, role), traces->process);
    hash = hash_number(hash, traces->epoch);
    return hash_number(hash, role == ROLE_TARGET ? traces->migrations : traces->imports);
}
