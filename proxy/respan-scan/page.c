#include "respan-scan/page.h"

#include "paging/query.h"
#include "resp/write.h"
#include "respan-scan/retry.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum question {
    QUESTION_SCAN,
    QUESTION_REPEATS, /* which the proxy answers for the connection, so it goes with each page */
};

struct page_call {
    struct pipeline pipeline;
    const struct flags *flags;
    struct shards *shards;
    uint64_t part;
    struct key_page *page;
    bool has_page;
};

/* Another server's cursor may look like a part, but is only to be handed back. */
static bool is_proxy(void)
{
    return connection_server_kind() == SERVER_PROXY;
}

/* With --rate, a page is about a second's work, so that it does not go stale and little is done twice. */
static uint64_t keys_to_ask_for(const struct flags *flags)
{
    uint64_t paced = MAX_OF(flags->rate / flags->parallel, (uint64_t)QUERY_DEFAULT_COUNT);
    return flags->rate > 0 ? MIN_OF(paced, flags->count) : flags->count;
}

static void write_question(struct pipeline *pipeline, size_t question, struct buffer *out)
{
    const struct page_call *call = (const struct page_call *)pipeline;
    const struct flags *flags = call->flags;
    struct query query = {
        .subject = QUERY_KEYS,
        .pattern = bytes_of(flags->match ? flags->match : "*"),
        .has_type = flags->type != NULL,
        .type = bytes_of(flags->type ? flags->type : ""),
    };
    if (question == QUESTION_SCAN)
        query_write(&query, is_proxy() ? part_cursor(call->part) : call->part, keys_to_ask_for(flags), out);
    else
        resp_command_text(out, "PROXY REPEATS");
}

static bool read_page(struct page_call *call, const redisReply *reply)
{
    uint64_t cursor = 0;
    if (reply->type != REDIS_REPLY_ARRAY || reply->elements != 2 ||
        reply->element[0]->type != REDIS_REPLY_STRING ||
        !bytes_to_uint64(reply_text(reply->element[0]), &cursor) ||
        reply->element[1]->type != REDIS_REPLY_ARRAY)
        return false;
    const redisReply *keys = reply->element[1];
    unsigned end = is_proxy() ? part_end(call->part) : SLOT_COUNT; /* the cursor may run on past it */
    for (size_t i = 0; i < keys->elements; i++) {
        if (keys->element[i]->type != REDIS_REPLY_STRING)
            return false;
        struct bytes key = reply_text(keys->element[i]);
        if (end == SLOT_COUNT || slot_of_key(key) < end)
            resp_bulk(&call->page->keys, key);
    }
    call->page->rest = is_proxy() ? part_after_page(call->part, cursor) : cursor;
    return true;
}

static bool leave_out_slot(struct page_call *call, const redisReply *reply)
{
    unsigned first = 0;
    unsigned end = 0;
    if (!part_slots(call->part, &first, &end) || !shards_excuse(call->shards, first, reply))
        return false;
    call->page->rest = part_from_slot(call->part, first + 1);
    return true;
}

static bool read_answer(struct pipeline *pipeline, size_t question, const redisReply *reply)
{
    struct page_call *call = (struct page_call *)pipeline;
    if (question == QUESTION_SCAN) {
        call->page->keys.length = 0;
        call->has_page = reply && (read_page(call, reply) || leave_out_slot(call, reply));
    } else if (call->has_page) { /* An older proxy does not know the question. */
        call->page->may_repeat = !reply || (reply->type == REDIS_REPLY_INTEGER && reply->integer != 0);
    }
    return call->has_page;
}

bool page_request(struct connection *connection, struct shards *shards, uint64_t part, struct key_page *out)
{
    size_t questions = is_proxy() ? 2 : 1;
    struct page_call call = {
        {questions, write_question, read_answer}, connection->flags, shards, part, out, false};
    return retry_pipeline(connection, &call.pipeline);
}

double page_progress(struct connection *connection, uint64_t part)
{
    char cursor[RESP_HEADER_SIZE];
    (void)snprintf(cursor, sizeof cursor, "%" PRIu64, part_cursor(part));
    redisReply *reply = connection_call(
        connection, (struct bytes[]){BYTES("PROXY"), BYTES("SCAN"), BYTES("PROGRESS"), bytes_of(cursor)}, 4);
    double percent = reply && reply->type == REDIS_REPLY_STRING ? strtod(reply->str, NULL) : -1;
    freeReplyObject(reply);
    return percent >= 0 && percent <= 100 ? percent / 100 : -1;
}
