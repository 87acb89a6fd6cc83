#include "commands/copy/multi.h"

#include "resp/write.h"

#define MULTI BYTES("*1\r\n$5\r\nMULTI\r\n")
#define EXEC BYTES("*1\r\n$4\r\nEXEC\r\n")

const struct right right_to_multi = {.probe = "MULTI", .closing = "EXEC"};

struct call *multi_call(struct session *session, uint16_t slot, struct bytes commands, size_t count,
                        call_done *done, void *context)
{
    struct buffer *payload = worker_scratch(session->worker);
    buffer_append(payload, MULTI);
    buffer_append(payload, commands);
    buffer_append(payload, EXEC);
    struct call *call = call_new(session->lane, ROUTE_SLOT, slice_lend(buffer_bytes(payload)), done, context);
    call->slot = slot;
    call->replies = (uint32_t)count + 2;
    if (size_may_count_as_huge(payload->length))
        call->use = LINK_PRIVATE;
    return call;
}

bool multi_read(const struct call *call, const struct answer *answer, struct bytes *out)
{
    if (answer->outcome == OUTCOME_REPLY && resp_is_error(answer->reply.bytes)) {
        *out = BYTES("-ERR a node refused MULTI, so the command may have been applied in part\r\n");
        return false;
    }
    struct resp_value reply = {0};
    for (struct bytes rest = answer->reply.bytes; rest.length > 0 && !resp_is_error(reply.whole);)
        reply = resp_next(&rest);
    bool ran = reply.type == '*' && reply.number == call->replies - 2;
    *out = ran                          ? reply.text
           : resp_is_error(reply.whole) ? reply.whole
           : call->route == ROUTE_LINK  ? BYTES("")
                                        : BYTES("-ERR a node's answer to EXEC does not fit its commands\r\n");
    return ran;
}

void multi_note_result(struct request *request, struct bytes result)
{
    /* Any other error may be one that only a cluster gives. */
    static const char *const own_errors[] = {"-WRONGTYPE", "-INVALIDOBJ", "-ERR no such key",
                                             "-ERR syntax error", "-ERR value is not"};
    for (size_t i = 0; i < COUNT_OF(own_errors); i++)
        if (bytes_start_with(result, own_errors[i]))
            request->falls_short = false;
}

struct bytes multi_explain(struct session *session, struct bytes error)
{
    if (!bytes_start_with(error, "-ERR") && !bytes_start_with(error, "-NOPERM"))
        return error;
    struct bytes text = resp_read(error).text;
    struct buffer *out = worker_scratch(session->worker);
    resp_error(out, "%.*s (while copying between slots)", (int)text.length, text.data);
    return buffer_bytes(out);
}
