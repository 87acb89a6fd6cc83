#include "session/merges.h"

#include "base/random.h"
#include "session/gather.h"
#include "resp/write.h"

/* Merges that choose one node's reply */

static struct resp_value reply_of(const struct gather *gather, size_t part)
{
    return resp_read(gather->parts[part].reply.bytes);
}

static void choose(struct request *request, const struct gather *gather,
                   int64_t (*score)(struct resp_value reply), struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    size_t best = 0;
    int64_t best_score = INT64_MIN;
    for (size_t i = 0; i < gather->count; i++) {
        int64_t own = score(reply_of(gather, i));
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

/* Nodes with nothing to kill say NOTBUSY, which is the answer only if all do. */
void merge_kill(struct request *request, struct gather *gather, struct buffer *out)
{
    (void)request;
    struct bytes chosen = gather->parts[0].reply.bytes;
    for (size_t i = 1; i < gather->count; i++) {
        struct bytes reply = gather->parts[i].reply.bytes;
        if (bytes_start_with(chosen, "-NOTBUSY") ||
            (!resp_is_error(chosen) && resp_is_error(reply) && !bytes_start_with(reply, "-NOTBUSY")))
            chosen = reply;
    }
    buffer_append(out, chosen);
}

/* Merges that combine */

void merge_joined(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char type = reply_of(gather, 0).type;
    if (type == '+') {
        buffer_append(out, gather->parts[0].reply.bytes);
        return;
    }
    struct buffer joined = {0};
    size_t count = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value reply = reply_of(gather, i);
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
        struct resp_value value = resp_field(reply_of(gather, i), name);
        total += (uint64_t)(inner ? resp_field(value, inner) : value).number;
    }
    return (int64_t)total;
}

/* Appends an aggregate's header, and returns its elements. */
static struct bytes open_aggregate(struct resp_value value, struct buffer *out)
{
    bool opens = resp_is_aggregate(value.type);
    buffer_append(out,
                  (struct bytes){value.whole.data, value.whole.length - (opens ? value.text.length : 0)});
    return opens ? value.text : BYTES("");
}

/* Appends the next name of `pairs`, and takes its value. */
static struct resp_value take_pair(struct bytes *pairs, char name[HOST_SIZE], struct buffer *out)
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
    for (struct bytes pairs = open_aggregate(reply_of(gather, 0), out); pairs.length > 0;) {
        struct resp_value value = take_pair(&pairs, name, out);
        if (value.type == ':') {
            int64_t shares = strstr(name, "-per-") ? gather->count : 1;
            resp_integer(out, total_of(gather, name, NULL) / shares);
            continue;
        }
        for (struct bytes nested = open_aggregate(value, out); nested.length > 0;) {
            value = take_pair(&nested, inner, out);
            if (value.type == ':')
                resp_integer(out, total_of(gather, name, inner));
            else
                buffer_append(out, value.whole);
        }
    }
}

/* A subscriber of keyspace events listens on every primary, and counts once. */
void merge_subscribers(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    for (size_t i = 0; i < gather->count; i++)
        gather->parts[i].rest = reply_of(gather, i).text;
    for (struct bytes pairs = open_aggregate(reply_of(gather, 0), out); pairs.length > 0; resp_next(&pairs)) {
        struct resp_value channel = resp_next(&pairs);
        uint64_t total = 0;
        for (size_t i = 0; i < gather->count; i++) {
            resp_next(&gather->parts[i].rest);
            uint64_t count = (uint64_t)resp_next(&gather->parts[i].rest).number;
            total = events_use_channel(channel.text) ? MAX_OF(total, count) : total + count;
        }
        buffer_append(out, channel.whole);
        resp_integer(out, (int64_t)total);
    }
}

/* Each node lists its newest entry first; so does this, by the time in each entry's second field. */
void merge_slowlog(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    struct args args = request_args(request);
    int64_t wanted = 10;
    if (args.count > 2)
        bytes_to_int64(args.words[2], &wanted);
    int64_t count = 0;
    for (size_t i = 0; i < gather->count; i++) {
        struct resp_value entries = reply_of(gather, i);
        gather->parts[i].rest = entries.type == '*' ? entries.text : BYTES("");
        count += entries.type == '*' ? entries.number : 0;
    }
    count = wanted < 0 ? count : MIN_OF(count, wanted);
    resp_array(out, (size_t)count);
    for (; count > 0; count--) {
        struct part *newest = gather->parts;
        int64_t newest_time = INT64_MIN;
        for (struct part *part = gather->parts; part < gather->parts + gather->count; part++) {
            int64_t time = resp_element(resp_read(part->rest), 1).number;
            if (part->rest.length > 0 && time >= newest_time) {
                newest = part;
                newest_time = time;
            }
        }
        buffer_append(out, resp_next(&newest->rest).whole);
    }
}

/* Clients read these two to learn whether they face a cluster, and which databases they may select. */
void merge_config(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char name[HOST_SIZE];
    for (struct bytes pairs = open_aggregate(reply_of(gather, 0), out); pairs.length > 0;) {
        struct resp_value value = take_pair(&pairs, name, out);
        if (strcmp(name, "cluster-enabled") == 0)
            resp_bulk_text(out, "no");
        else if (strcmp(name, "databases") == 0)
            resp_bulk_text(out, "1");
        else
            buffer_append(out, value.whole);
    }
}
