#include "session/merges.h"

#include "base/random.h"
#include "resp/write.h"
#include "session/gather.h"

/* Merges that choose one node's reply */

static void choose(struct request *request, const struct gather *gather,
                   int64_t (*score)(struct resp_value reply), struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    size_t best = 0;
    int64_t best_score = INT64_MIN;
    for (size_t i = 0; i < gather->count; i++) {
        int64_t own = score(gather_reply(gather, i));
        best = own > best_score ? i : best;
        best_score = MAX_OF(own, best_score);
    }
    buffer_append(out, gather->parts[best].reply.bytes);
}

static int64_t by_number(struct resp_value reply)
{
    return reply.number;
}

static int64_t against_number(struct resp_value reply)
{
    return ~reply.number;
}

static int64_t by_length(struct resp_value reply)
{
    return (int64_t)reply.whole.length;
}

static int64_t by_chance(struct resp_value reply)
{
    return reply.type == '_' ? -1 : (int64_t)(random_next() >> 1);
}

void merge_most(struct request *request, struct gather *gather, struct buffer *out)
{
    choose(request, gather, by_number, out);
}

void merge_least(struct request *request, struct gather *gather, struct buffer *out)
{
    choose(request, gather, against_number, out);
}

void merge_longest(struct request *request, struct gather *gather, struct buffer *out)
{
    choose(request, gather, by_length, out);
}

void merge_random(struct request *request, struct gather *gather, struct buffer *out)
{
    choose(request, gather, by_chance, out);
}

/* Merges that combine */

void merge_joined(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char type = gather_reply(gather, 0).type;
    if (type == '+') {
        buffer_append(out, gather->parts[0].reply.bytes);
        return;
    }
    struct buffer joined = {0};
    size_t count = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value reply = gather_reply(gather, i);
        if (type != '*')
            buffer_printf(&joined, "%s# Node %s\n", i > 0 ? "\n" : "", gather->parts[i].node->name);
        if ((reply.type == '*') == (type == '*')) {
            buffer_append(&joined, reply.text);
            count += (size_t)reply.number;
        }
    }
    if (type == '*') {
        resp_array(out, count);
        buffer_append(out, buffer_bytes(&joined));
    } else {
        resp_verbatim(out, request->session->protocol, buffer_bytes(&joined));
    }
    buffer_free(&joined);
}

/* The integer under `name`, and then under `inner` if that is given, added up over the nodes. */
static int64_t total_of(const struct gather *gather, const char *name, const char *inner)
{
    uint64_t total = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value value = resp_field(gather_reply(gather, i), name);
        total += (uint64_t)(inner ? resp_field(value, inner) : value).number;
    }
    return (int64_t)total;
}

struct bytes merge_open_aggregate(struct resp_value value, struct buffer *out)
{
    bool opens = resp_is_aggregate(value.type);
    buffer_append(out,
                  (struct bytes){value.whole.data, value.whole.length - (opens ? value.text.length : 0)});
    return opens ? value.text : BYTES("");
}

struct resp_value merge_take_pair(struct bytes *pairs, char name[HOST_SIZE], struct buffer *out)
{
    struct resp_value key = resp_next(pairs);
    bytes_to_string(key.text, name, HOST_SIZE);
    buffer_append(out, key.whole);
    return resp_next(pairs);
}

void merge_totals(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char name[HOST_SIZE];
    char inner[HOST_SIZE];
    for (struct bytes pairs = merge_open_aggregate(gather_reply(gather, 0), out); pairs.length > 0;) {
        struct resp_value value = merge_take_pair(&pairs, name, out);
        if (value.type == ':') {
            int64_t shares = strstr(name, "-per-") ? gather->count : 1;
            resp_integer(out, total_of(gather, name, NULL) / shares);
            continue;
        }
        for (struct bytes nested = merge_open_aggregate(value, out); nested.length > 0;) {
            value = merge_take_pair(&nested, inner, out);
            if (value.type == ':')
                resp_integer(out, total_of(gather, name, inner));
            else
                buffer_append(out, value.whole);
        }
    }
}
