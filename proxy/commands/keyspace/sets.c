#include "commands/keyspace/sets.h"

#include "base/memory.h"
#include "session/access.h"
#include "commands/keyspace/split.h"
#include "resp/write.h"

enum operation {
    UNION,
    INTERSECTION,
    DIFFERENCE
};

struct member {
    struct bytes wire;
    uint32_t part;
};

/* Shorter first, which puts integers in the order in which one server lists a small set of them. */
static int compare_members(const void *a, const void *b)
{
    const struct member *x = a;
    const struct member *y = b;
    if (x->wire.length != y->wire.length)
        return x->wire.length < y->wire.length ? -1 : 1;
    int order = bytes_compare(x->wire, y->wire);
    return order != 0 ? order : (x->part > y->part) - (x->part < y->part);
}

static struct member *sorted_members(struct gather *gather, size_t *count)
{
    size_t most = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value set = resp_read(gather->parts[i].reply.bytes);
        gather->parts[i].rest = resp_is_aggregate(set.type) ? set.text : BYTES("");
        most += resp_is_aggregate(set.type) ? (size_t)set.number : 0;
    }
    struct member *members = memory_array(most, sizeof *members);
    *count = 0;
    for (uint32_t i = 0; i < gather->count; i++)
        for (struct bytes rest = gather->parts[i].rest; rest.length > 0 && *count < most;)
            members[(*count)++] = (struct member){resp_next(&rest).whole, i};
    qsort(members, *count, sizeof *members, compare_members);
    return members;
}

/* Appends the members of the result, and returns how many there are. No part lists a member twice. */
static size_t combine(struct gather *gather, enum operation operation, struct buffer *out)
{
    size_t count = 0;
    size_t kept = 0;
    struct member *members = sorted_members(gather, &count);
    for (size_t first = 0, end = 0; first < count; first = end) {
        while (end < count && bytes_equal(members[end].wire, members[first].wire))
            end++;
        bool in_all = end - first == gather->count;
        bool in_first_only = end - first == 1 && members[first].part == 0;
        if (operation == UNION || (operation == INTERSECTION ? in_all : in_first_only)) {
            buffer_append(out, members[first].wire);
            kept++;
        }
    }
    free(members);
    return kept;
}

static void merge_sets(struct request *request, struct gather *gather, enum operation operation,
                       struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char header[RESP_HEADER_SIZE];
    char type = gather->parts[0].reply.bytes.data[0] == '~' ? '~' : '*';
    size_t length = resp_format_header(header, type, (int64_t)combine(gather, operation, out));
    buffer_insert(out, 0, (struct bytes){header, length});
}

void merge_union(struct request *request, struct gather *gather, struct buffer *out)
{
    merge_sets(request, gather, UNION, out);
}

static void merge_intersection(struct request *request, struct gather *gather, struct buffer *out)
{
    merge_sets(request, gather, INTERSECTION, out);
}

static void merge_difference(struct request *request, struct gather *gather, struct buffer *out)
{
    merge_sets(request, gather, DIFFERENCE, out);
}

void sets_intersect(struct request *request, const struct args *args)
{
    split_by_slot(request, args->words[0], args->words + 1, args->count - 1, 1, merge_intersection);
}

void sets_unite(struct request *request, const struct args *args)
{
    split_by_slot(request, args->words[0], args->words + 1, args->count - 1, 1, merge_union);
}

/* SDIFF of one key lists it, and needs no right but SDIFF. A key that is subtracted twice is fetched once. */
void sets_subtract(struct request *request, const struct args *args)
{
    struct table_entry *keys = memory_array(args->count, sizeof *keys);
    struct table subtracted = {0};
    uint32_t count = 1;
    keys[0].key = args->words[1];
    for (size_t i = 2; i < args->count; i++) {
        keys[count].key = args->words[i];
        if (!table_find(&subtracted, args->words[i]))
            table_add(&subtracted, &keys[count++]);
    }
    table_clear(&subtracted);
    gather_new(request, count, 0, merge_difference);
    for (uint32_t part = 0; part < count; part++) {
        struct buffer *payload = service_scratch(request->session->service);
        resp_command(payload, (struct bytes[]){args->words[0], keys[part].key}, 2);
        split_send(request, part, slot_of_key(keys[part].key), payload, false);
    }
    free(keys);
}

/* SINTERCARD numkeys key... [LIMIT limit]. Its keys were found, so numkeys is sound. Returns an error, or
 * NULL. */
static const char *read_limit(const struct args *args, int64_t *keys, int64_t *limit)
{
    bytes_to_int64(args->words[1], keys);
    for (size_t i = 2 + (size_t)*keys; i < args->count; i += 2) {
        if (!bytes_is_keyword(args->words[i], "limit") || i + 1 == args->count)
            return ERROR_SYNTAX;
        if (!bytes_to_int64(args->words[i + 1], limit) || *limit < 0)
            return "ERR LIMIT can't be negative";
    }
    return NULL;
}

static void merge_cardinality(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    struct args args = request_args(request);
    int64_t keys = 0;
    int64_t limit = 0;
    read_limit(&args, &keys, &limit);
    int64_t count = (int64_t)combine(gather, INTERSECTION, out);
    out->length = 0;
    resp_integer(out, limit > 0 ? MIN_OF(count, limit) : count);
}

static void count_intersection(struct request *request, const struct args *args)
{
    int64_t keys = 0;
    int64_t limit = 0;
    const char *error = read_limit(args, &keys, &limit);
    if (error)
        request_fail(request, "%s", error);
    else
        split_by_slot(request, BYTES("SINTER"), args->words + 2, (size_t)keys, 1, merge_cardinality);
}

void sets_count_intersection(struct request *request, const struct args *args)
{
    access_preflight(request, args, count_intersection);
}
