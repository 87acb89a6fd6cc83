#include "commands/blocking/stream_ends.h"

#include "resp/write.h"
#include "session/gather.h"

enum {
    MAX_STREAMS = 256
};

struct streams {
    size_t first_key, first_id, count;
};

static struct streams find_streams(const struct request *request, const struct args *args)
{
    struct key_walk walk = {.specs = &request->command->keys, .words = args->words, .count = args->count};
    size_t first = keys_next(&walk);
    size_t count = first > 0 ? (args->count - first) / 2 : 0;
    return (struct streams){first, first + count, count};
}

static bool is_end(const struct args *args, struct streams streams, size_t at)
{
    return at >= streams.first_id && at < streams.first_id + streams.count &&
           bytes_is_keyword(args->words[at], "$");
}

/* The command itself gets the right error for these, or does not need what they refuse. */
static bool is_harmless(struct bytes error)
{
    return bytes_start_with(error, "-NOPERM") || bytes_start_with(error, "-WRONGTYPE") ||
           bytes_start_with(error, "-ERR unknown command");
}

/* Only the id is kept, or a "$" in its place, since the entry may be large. */
static void on_last_entry(struct call *call, const struct answer *answer)
{
    struct resp_value entries = resp_read(answer->reply.bytes);
    struct answer kept = *answer;
    if (entries.type == '*' && entries.number > 0)
        kept.reply = slice_lend(resp_element(resp_element(entries, 0), 0).whole);
    else if (entries.type == '*')
        kept.reply = slice_lend(BYTES("+0-0\r\n"));
    else if (answer->outcome == OUTCOME_UNKNOWN || is_harmless(entries.whole))
        kept.reply = slice_lend(BYTES("+$\r\n"));
    gather_collect(call, &kept);
}

static void merge_ends(struct request *request, struct gather *gather, struct buffer *out)
{
    for (const struct part *part = gather->parts; part < gather->parts + gather->count; part++) {
        if (resp_is_error(part->reply.bytes)) {
            buffer_append(out, part->reply.bytes);
            return;
        }
    }
    struct args args = request_args(request);
    struct streams streams = find_streams(request, &args);
    struct buffer resolved = {0};
    resp_array(&resolved, args.count);
    for (size_t i = 0, part = 0; i < args.count; i++)
        resp_bulk(&resolved, is_end(&args, streams, i) ? resp_read(gather->parts[part++].reply.bytes).text
                                                       : args.words[i]);
    slice_release(&request->text);
    request->text = slice_keep(slice_lend(buffer_bytes(&resolved)));
    buffer_free(&resolved);

    handler *then = gather->then;
    request_end_job(request);
    args = request_args(request);
    then(request, &args);
}

void stream_ends_resolve(struct request *request, const struct args *args, handler *then)
{
    struct streams streams = find_streams(request, args);
    size_t ends = 0;
    for (size_t i = 0; i < args->count; i++)
        ends += is_end(args, streams, i);
    if (ends == 0 || ends > MAX_STREAMS) {
        then(request, args);
        return;
    }
    request_keep_text(request, args);
    gather_new(request, ends, 0, merge_ends)->then = then;
    for (uint32_t i = 0, part = 0; i < streams.count; i++) {
        if (!is_end(args, streams, streams.first_id + i))
            continue;
        struct bytes key = args->words[streams.first_key + i];
        struct bytes words[] = {BYTES("XREVRANGE"), key, BYTES("+"), BYTES("-"), BYTES("COUNT"), BYTES("1")};
        struct buffer *payload = worker_scratch(request->session->worker);
        resp_command(payload, words, COUNT_OF(words));
        struct call *call =
            request_call(request, ROUTE_SLOT, slice_lend(buffer_bytes(payload)), on_last_entry);
        call->slot = slot_of_key(key);
        call->index = part++;
        request_send(request, call);
    }
}
