/* The commands of a simulated node, in the words and formats of a real one. */
#include "cluster.h"

#include "base/memory.h"
#include "paging/page.h"
#include "paging/pattern.h"
#include "paging/position.h"
#include "paging/query.h"
#include "resp/write.h"

#include <inttypes.h>

static void write_marks(int index, struct buffer *text)
{
    for (const struct sim_move *move = sim.moves; move < sim.moves + MAX_MOVES; move++) {
        if (sim_migrating(index, move->slot) == move)
            buffer_printf(text, " [%u->-%040d]", move->slot, move->target);
        if (sim_importing(index, move->slot) == move)
            buffer_printf(text, " [%u-<-%040d]", move->slot, move->source);
    }
}

void sim_cluster_nodes(int node, struct buffer *text)
{
    const uint16_t *owner = sim.nodes[node].owner;
    struct buffer *ranges = memory_array((size_t)sim.node_count, sizeof *ranges);
    for (unsigned first = 0, last = 0; first < SLOT_COUNT; first = ++last) {
        while (last + 1 < SLOT_COUNT && owner[last + 1] == owner[first])
            last++;
        buffer_printf(&ranges[owner[first]], " %u-%u", first, last);
    }
    for (int i = 0; i < sim.node_count; i++) {
        const struct sim_node *other = &sim.nodes[i];
        buffer_printf(text, "%040d 127.0.0.1:%d@1 %s%s%s ", i, 7000 + i, i == node ? "myself," : "",
                      other->is_primary ? "master" : "slave", other->alive ? "" : ",fail");
        if (sim_primary_of(i) == NOWHERE)
            buffer_printf(text, "-");
        else
            buffer_printf(text, "%040d", sim_primary_of(i));
        buffer_printf(text, " 0 0 %" PRIu64 " connected", other->epoch);
        buffer_append(text, buffer_bytes(&ranges[i]));
        buffer_free(&ranges[i]);
        if (i == node)
            write_marks(node, text);
        buffer_append(text, BYTES("\n"));
    }
    free(ranges);
}

static uint64_t count_keys(int node, int slot)
{
    uint64_t count = 0;
    for (size_t i = 0; i < sim.key_count; i++)
        count += (slot == NO_ONE_SLOT || sim.keys[i].slot == (unsigned)slot) && sim_holds(node, &sim.keys[i]);
    return count;
}

static void write_count(const char *command, uint64_t calls, uint64_t us, struct buffer *text)
{
    if (calls > 0)
        buffer_printf(text, "cmdstat_%s:calls=%" PRIu64 ",usec=%" PRIu64 "\r\n", command, calls, us);
}

static void write_counts(const struct sim_node *node, struct buffer *text)
{
    write_count("migrate", node->migrations, 1, text);
    write_count("restore-asking", node->imports, 1, text);
    write_count("cluster|setslot", node->markings, 1, text);
    write_count("cluster|syncslots", node->transfers, 1, text);
    write_count("config|resetstat", node->reset_us > 0, node->reset_us, text);
}

static void write_info(int index, struct bytes section, struct buffer *text)
{
    const struct sim_node *node = &sim.nodes[index];
    if (bytes_is(section, "server"))
        buffer_printf(
            text, "run_id:%" PRIx64 "\r\nserver_time_usec:%" PRIu64 "000000\r\nredis_version:7.2.4\r\n%s",
            node->process, sim.clock_s, node->slot_ordered != node->lies ? "valkey_version:8.0.1\r\n" : "");
    else if (bytes_is(section, "replication"))
        buffer_printf(text, "master_replid:%" PRIx64 "\r\n", node->replication_id);
    else if (bytes_is(section, "keyspace"))
        buffer_printf(text, "db0:keys=%" PRIu64 ",expires=0\r\n",
                      count_keys(index, NO_ONE_SLOT) + node->filler);
    else
        write_counts(node, text);
}

static void add_key(struct page *page, const struct sim_key *key)
{
    resp_bulk_text(&page->bulks, key->name);
    page->count++;
}

static bool is_selected(const struct sim_key *key, const struct query *query)
{
    return !key->expired && pattern_matches(query->pattern, bytes_of(key->name)) &&
           (!query->has_type || bytes_is(query->type, key->is_list ? "list" : "string"));
}

/* Visits buckets for about `*budget` keys, and returns the next table cursor. Buckets are numbered in the
 * order of their visit, so that a key's bucket is the top bits of its hash. */
static uint64_t scan_table(int index, int slot, uint64_t size, uint64_t cursor, const struct query *query,
                           uint64_t *budget, struct page *page)
{
    const struct sim_node *node = &sim.nodes[index];
    unsigned shift = 64 - node->table_bits;
    uint64_t buckets = UINT64_C(1) << node->table_bits;
    uint64_t first = table_offset(cursor) >> shift;
    uint64_t end = MIN_OF(first + 1 + MIN_OF(*budget * buckets / (size + 1), *budget * 150), buckets);
    for (size_t i = 0; i < sim.key_count; i++) {
        const struct sim_key *key = &sim.keys[i];
        if ((slot != NO_ONE_SLOT && key->slot != (unsigned)slot) || !sim_holds(index, key))
            continue;
        uint64_t bucket = hash_number(node->process, i) >> shift;
        if (bucket >= first && bucket < end && is_selected(key, query))
            add_key(page, key);
    }
    *budget -= MIN_OF(*budget, 1 + (end - first) * size / buckets);
    return end == buckets ? 0 : table_offset(end << shift);
}

static unsigned next_slot_with_keys(int index, unsigned after)
{
    if (sim.nodes[index].filler > 0)
        return after + 1 < SLOT_COUNT && sim.owner[after + 1] == index ? after + 1 : SLOT_COUNT;
    unsigned next = SLOT_COUNT;
    for (size_t i = 0; i < sim.key_count; i++)
        if (sim.keys[i].slot > after && sim_holds(index, &sim.keys[i]))
            next = MIN_OF(next, sim.keys[i].slot);
    return next;
}

static uint64_t scan_slots(int index, const struct query *query, struct page *page)
{
    uint64_t table = query->cursor / SLOT_COUNT;
    unsigned slot = query->cursor % SLOT_COUNT;
    uint64_t filler = sim.nodes[index].filler * (uint64_t)sim.node_count / SLOT_COUNT;
    for (uint64_t budget = query->count; budget > 0;) {
        table =
            scan_table(index, (int)slot, count_keys(index, (int)slot) + filler, table, query, &budget, page);
        slot = table == 0 ? next_slot_with_keys(index, slot) : slot;
        if (slot == SLOT_COUNT)
            return 0;
    }
    return table * SLOT_COUNT + slot;
}

static void scan(int index, const struct bytes *words, size_t count, struct buffer *reply)
{
    const struct sim_node *node = &sim.nodes[index];
    struct query query;
    struct page page = {0};
    if (query_parse(QUERY_KEYS, words, count, &query))
        abort();
    uint64_t budget = query.count;
    uint64_t size = count_keys(index, NO_ONE_SLOT) + node->filler;
    uint64_t next = node->slot_ordered
                        ? scan_slots(index, &query, &page)
                        : scan_table(index, NO_ONE_SLOT, size, query.cursor, &query, &budget, &page);
    page_write_with_cursor(&page, next, reply);
    page_free(&page);
}

static void type(int index, struct bytes name, bool asking, struct buffer *reply)
{
    unsigned slot = slot_of_key(name);
    const struct sim_key *found = NULL;
    for (size_t i = 0; i < sim.key_count; i++)
        if (sim.keys[i].slot == slot && sim_holds(index, &sim.keys[i]) && !sim.keys[i].expired &&
            bytes_equal(bytes_of(sim.keys[i].name), name))
            found = &sim.keys[i];
    if (sim.nodes[index].owner[slot] != index && !(asking && sim_importing(index, slot)))
        resp_error(reply, "MOVED %u elsewhere", slot);
    else if (!found && sim_migrating(index, slot))
        resp_error(reply, "ASK %u elsewhere", slot);
    else if (!found)
        buffer_append(reply, BYTES("+none\r\n"));
    else
        buffer_append(reply, found->is_list ? BYTES("+list\r\n") : BYTES("+string\r\n"));
}

static void slot_command(int index, const struct bytes *words, struct buffer *reply)
{
    uint64_t slot = 0;
    uint64_t most = 0;
    bytes_to_uint64(words[2], &slot);
    if (sim.denies_slot_commands) {
        resp_error(reply, "NOPERM no slot commands");
    } else if (bytes_to_uint64(words[3], &most)) {
        struct page page = {0};
        for (size_t i = 0; i < sim.key_count && page.count < most; i++)
            if (sim.keys[i].slot == slot && sim_holds(index, &sim.keys[i]))
                add_key(&page, &sim.keys[i]);
        page_write(&page, reply);
        page_free(&page);
    } else {
        resp_integer(
            reply, slot_set_has(&sim.used_slots, (unsigned)slot) ? (int64_t)count_keys(index, (int)slot) : 0);
    }
}

static void write_log(const struct sim_node *node, struct buffer *reply)
{
    size_t count = MIN_OF(node->log_count, (size_t)MAX_LOG);
    resp_array(reply, count);
    for (size_t i = 0; i < count; i++) {
        resp_array(reply, 4);
        resp_bulk_text(reply, "operation");
        resp_bulk_text(reply, node->log[i].is_export ? "EXPORT" : "IMPORT");
        resp_bulk_text(reply, "last_update_time");
        resp_integer(reply, (int64_t)node->log[i].ended_s);
    }
}

void sim_answer(int node, const struct bytes *words, size_t count, bool asking, struct buffer *reply)
{
    struct buffer text = {0};
    if (bytes_is(words[1], "getslotmigrations") || bytes_is(words[1], "migration")) {
        write_log(&sim.nodes[node], reply);
    } else if (bytes_is(words[0], "cluster") && count > 2) {
        slot_command(node, words, reply);
    } else if (bytes_is(words[0], "scan")) {
        scan(node, words + 1, count - 1, reply);
    } else if (bytes_is(words[0], "type")) {
        type(node, words[1], asking, reply);
    } else if (bytes_is(words[0], "asking") || bytes_is(words[0], "ping")) {
        buffer_append(reply, RESP_OK);
    } else {
        if (bytes_is(words[0], "info"))
            write_info(node, words[1], &text);
        else
            sim_cluster_nodes(node, &text);
        resp_bulk(reply, buffer_bytes(&text));
        buffer_free(&text);
    }
}
