#include "commands/keyspace/sets.h"

#include "base/memory.h"
#include "commands/keyspace/split.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/merge_sets.h"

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
        struct buffer *payload = worker_scratch(request->session->worker);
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
    int64_t count = (int64_t)merge_count_intersection(gather);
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
