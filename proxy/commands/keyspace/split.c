#include "commands/keyspace/split.h"

#include "resp/write.h"
#include "session/access.h"
#include "session/cross_slot.h"
#include "session/forward.h"

/* Only ~* covers the empty key. */
static const struct right right_to_any_key = {.probe = "MSET  x x"};

void split_send(struct request *request, uint32_t part, uint16_t slot, const struct buffer *payload,
                bool many_keys)
{
    struct call *call = forward_call(request, slot, slice_lend(buffer_bytes(payload)), gather_collect);
    call->index = part;
    call->is_fragile = many_keys;
    request_send(request, call);
}

/* The keys of one slot, chained in their order. */
struct group {
    uint32_t first, last, count;
    uint16_t slot;
};

struct grouping {
    struct group *groups;
    uint32_t *next, *group_of_key;
    size_t group_count, size;
};

static struct grouping group_keys(uint16_t *part_of_slot, const struct bytes *words, size_t keys, size_t step)
{
    size_t most_groups = MIN_OF(keys, SLOT_COUNT);
    struct grouping grouping = {.size = most_groups * sizeof(struct group) + 2 * keys * sizeof(uint32_t)};
    grouping.groups = pool_take(grouping.size);
    grouping.next = (uint32_t *)(grouping.groups + most_groups);
    grouping.group_of_key = grouping.next + keys;
    for (uint32_t key = 0; key < keys; key++) {
        uint16_t slot = slot_of_key(words[key * step]);
        if (part_of_slot[slot] == 0) {
            grouping.groups[grouping.group_count++] = (struct group){.first = key, .last = key, .slot = slot};
            part_of_slot[slot] = (uint16_t)grouping.group_count;
        }
        struct group *group = &grouping.groups[part_of_slot[slot] - 1];
        grouping.group_of_key[key] = part_of_slot[slot] - 1U;
        grouping.next[group->last] = key;
        group->last = key;
        group->count++;
    }
    for (size_t i = 0; i < grouping.group_count; i++)
        part_of_slot[grouping.groups[i].slot] = 0;
    return grouping;
}

void split_by_slot(struct request *request, struct bytes name, const struct bytes *words, size_t count,
                   size_t step, merger *merge)
{
    struct worker_state *worker = request->session->worker;
    size_t keys = count / step;
    struct grouping grouping = group_keys(worker->part_of_slot, words, keys, step);
    struct gather *gather = gather_new(request, grouping.group_count, keys, merge);
    memcpy(gather->part_of_key, grouping.group_of_key, keys * sizeof(uint32_t));
    for (uint32_t part = 0; part < grouping.group_count; part++) {
        const struct group *group = &grouping.groups[part];
        struct buffer *payload = worker_scratch(worker);
        resp_array(payload, 1 + group->count * step);
        resp_bulk(payload, name);
        for (uint32_t key = group->first, left = group->count; left > 0; key = grouping.next[key], left--)
            for (size_t word = 0; word < step; word++)
                resp_bulk(payload, words[key * step + word]);
        split_send(request, part, group->slot, payload, group->count > 1);
    }
    pool_give(grouping.groups, grouping.size);
}

static void merge_by_key(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    for (size_t i = 0; i < gather->count; i++) {
        gather->parts[i].rest = gather->parts[i].reply.bytes;
        bytes_split(&gather->parts[i].rest, '\n');
    }
    resp_array(out, gather->key_count);
    for (size_t key = 0; key < gather->key_count; key++) {
        struct resp_value value = resp_next(&gather->parts[gather->part_of_key[key]].rest);
        if (value.type == 0) {
            out->length = 0;
            resp_error(out, "ERR a node answered for fewer keys than it was asked about");
            return;
        }
        buffer_append(out, value.whole);
    }
}

void split_mget(struct request *request, const struct args *args)
{
    split_by_slot(request, args->words[0], args->words + 1, args->count - 1, 1, merge_by_key);
}

bool split_needs_preflight(const struct session *session, const struct command *command)
{
    return !command->reads_only && !access_is_granted(session, &right_to_any_key);
}

static void send_parts(struct request *request, const struct args *args)
{
    bool has_values = request->command->run == split_mset;
    split_by_slot(request, args->words[0], args->words + 1, args->count - 1, has_values ? 2 : 1,
                  has_values ? merge_first : merge_sum);
}

/* One server refuses the whole command if one key is forbidden, so no part may start before that is known. */
static void send_parts_if_allowed(struct request *request, const struct args *args)
{
    if (split_needs_preflight(request->session, request->command))
        access_preflight(request, args, send_parts);
    else
        send_parts(request, args);
}

void split_sum(struct request *request, const struct args *args)
{
    if (split_needs_preflight(request->session, request->command))
        access_inquire(request, args, &right_to_any_key, send_parts_if_allowed);
    else
        send_parts(request, args);
}

void split_mset(struct request *request, const struct args *args)
{
    if (args->count % 2 == 0)
        request_fail(request, ERROR_ARITY, "mset");
    else
        split_sum(request, args);
}

static void merge_streams(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    size_t found = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value streams = resp_read(gather->parts[i].reply.bytes);
        gather->parts[i].rest = streams.text;
        found += streams.number > 0;
    }
    int protocol = request->session->protocol;
    if (found == 0)
        buffer_append(out, resp_null_array(protocol));
    else
        resp_header(out, protocol == 3 ? '%' : '*', (int64_t)found);
    for (size_t i = 0; i < gather->count; i++)
        buffer_append(out, gather->parts[i].rest);
}

/* A node knows best what is wrong with a command. If nothing is, it has an option that cannot be split. */
static void on_irregular_answered(struct call *call, const struct answer *answer)
{
    if (resp_is_error(answer->reply.bytes)) {
        request_answer(call->context, answer->reply);
        return;
    }
    struct args args = request_args(call->context);
    cross_slot_refuse(call->context, &args, NULL);
}

/* Sends the options with only the first stream, and with a word left over if the client had one. */
static void send_irregular(struct request *request, const struct args *args, size_t first, size_t streams)
{
    bool unbalanced = first + 2 * streams < args->count;
    request_keep_text(request, args);
    struct buffer *payload = worker_scratch(request->session->worker);
    resp_array(payload, first + 2 + unbalanced);
    for (size_t i = 0; i <= first; i++)
        resp_bulk(payload, args->words[i]);
    resp_bulk(payload, args->words[first + streams]);
    if (unbalanced)
        resp_bulk_text(payload, "0");
    struct call *call = forward_call(request, slot_of_key(args->words[first]),
                                     slice_lend(buffer_bytes(payload)), on_irregular_answered);
    request_send(request, call);
}

/* Each stream is asked about by itself, which keeps them in the client's order. It gets only the COUNT that
 * holds, however many the client sent. */
void split_xread(struct request *request, const struct args *args)
{
    struct key_walk walk = {.specs = &request->command->keys, .words = args->words, .count = args->count};
    size_t first = keys_next(&walk);
    size_t streams = (args->count - first) / 2;
    bool regular = (args->count - first) % 2 == 0;
    for (size_t i = 1; i + 1 < first; i++) {
        int64_t count = 0;
        if (bytes_is_keyword(args->words[i], "block")) {
            cross_slot_refuse(request, args, NULL);
            return;
        }
        regular &=
            i % 2 == 1 ? bytes_is_keyword(args->words[i], "count") : bytes_to_int64(args->words[i], &count);
    }
    if (!regular || first % 2 != 0) {
        send_irregular(request, args, first, streams);
        return;
    }
    gather_new(request, streams, 0, merge_streams);
    for (uint32_t part = 0; part < streams; part++) {
        struct buffer *payload = worker_scratch(request->session->worker);
        resp_array(payload, first > 2 ? 6 : 4);
        resp_bulk_text(payload, "XREAD");
        if (first > 2) {
            resp_bulk_text(payload, "COUNT");
            resp_bulk(payload, args->words[first - 2]);
        }
        resp_bulk_text(payload, "STREAMS");
        resp_bulk(payload, args->words[first + part]);
        resp_bulk(payload, args->words[first + streams + part]);
        split_send(request, part, slot_of_key(args->words[first + part]), payload, false);
    }
}
