#include "session/gather.h"

#include "resp/write.h"

static void release_gather(struct request *request)
{
    struct gather *gather = request->job;
    for (size_t i = 0; i < gather->count; i++) {
        struct part *part = &gather->parts[i];
        request->session->held_bytes -= part->reply.bytes.length;
        block_release(part->reply.block);
        if (part->node)
            part->node->references--;
    }
    pool_give(gather, gather->size);
}

struct gather *gather_new(struct request *request, size_t count, size_t key_count, merger *merge)
{
    size_t parts_end = sizeof(struct gather) + count * sizeof(struct part);
    size_t size = parts_end + key_count * sizeof(uint32_t);
    struct gather *gather = pool_take(size);
    memset(gather, 0, parts_end);
    gather->merge = merge;
    gather->size = size;
    gather->count = gather->pending = (uint32_t)count;
    gather->part_of_key = (uint32_t *)(void *)((char *)gather + parts_end);
    gather->key_count = key_count;
    request_set_job(request, gather, release_gather);
    return gather;
}

void gather_collect(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct gather *gather = request->job;
    if (request->session->end == END_NOW)
        return; /* it is over a limit, so nothing more is kept for it */
    gather->parts[call->index].reply = slice_keep(answer->reply);
    gather->failures += resp_is_error(answer->reply.bytes);
    session_hold_bytes(request->session, answer->reply.bytes.length);
    if (--gather->pending > 0)
        return;
    struct buffer *out = worker_scratch(request->session->worker);
    gather->merge(request, gather, out);
    if (out->length == 0)
        return;
    request_end_job(request);
    request_answer_buffer(request, out);
}

bool gather_report_failure(const struct request *request, const struct gather *gather, struct buffer *out)
{
    if (gather->failures == 0)
        return false;
    /* Of different errors, a write of unknown outcome is the one that the client must hear of. */
    const struct part *failed = gather->parts;
    while (!resp_is_error(failed->reply.bytes))
        failed++;
    bool alike = true;
    for (const struct part *part = gather->parts; part < gather->parts + gather->count; part++) {
        alike &= bytes_equal(part->reply.bytes, failed->reply.bytes);
        if (resp_is_error(part->reply.bytes) && bytes_contain(part->reply.bytes, "may have been applied"))
            failed = part;
    }
    struct bytes text = resp_read(failed->reply.bytes).text;
    if (alike || (!failed->node && request->command->reads_only))
        buffer_append(out, failed->reply.bytes);
    else if (failed->node)
        resp_error(out, "%.*s (on node %s; %u of %u nodes failed)", (int)text.length, text.data,
                   failed->node->name, gather->failures, gather->count);
    else
        resp_error(out, "%.*s (%u of %u slots failed; any others were written)", (int)text.length, text.data,
                   gather->failures, gather->count);
    return true;
}

void merge_sum(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    uint64_t sum = 0;
    for (size_t i = 0; i < gather->count; i++)
        sum += (uint64_t)resp_read(gather->parts[i].reply.bytes).number;
    resp_integer(out, (int64_t)sum);
}

void merge_first(struct request *request, struct gather *gather, struct buffer *out)
{
    if (!gather_report_failure(request, gather, out))
        buffer_append(out, gather->parts[0].reply.bytes);
}
