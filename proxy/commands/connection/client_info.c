#include "commands/connection/client_info.h"

#include "session/identity.h"
#include "commands/pubsub/subscriber.h"
#include "commands/transaction/transaction.h"
#include "net/socket.h"

#include <inttypes.h>

const char *description_address(const struct session *session, bool far_end, char text[ADDRESS_TEXT_SIZE])
{
    struct address address;
    socket_address(stream_fd(&session->stream), far_end, &address);
    if (!address_is_unix(&address))
        return address_format(&address, text);
    memcpy(stpcpy(text, address.host), ":0", 3);
    return text;
}

static void describe_flags(const struct session *session, struct buffer *out)
{
    size_t before = out->length;
    buffer_printf(out, "%s%s%s%s%s", session->subscriber ? "P" : "", session->transaction ? "x" : "",
                  session_is_blocked(session) ? "b" : "", session->tracking ? "t" : "",
                  session->spared ? "e" : "");
    if (out->length == before)
        buffer_append(out, BYTES("N"));
}

void description_write(const struct session *session, struct buffer *out)
{
    char far[ADDRESS_TEXT_SIZE];
    char near[ADDRESS_TEXT_SIZE];
    int64_t now_us = session->service->loop->now_us;
    size_t input = inbox_length(&session->stream.inbox);
    size_t queued = transaction_bytes(session);
    buffer_printf(
        out,
        "id=%" PRIu64 " addr=%s laddr=%s fd=%d name=%s age=%" PRId64 " idle=%" PRId64 " flags=", session->id,
        description_address(session, true, far), description_address(session, false, near),
        stream_fd(&session->stream), session->name ? session->name : "",
        (now_us - session->connected_us) / US_PER_S, (now_us - session->active_us) / US_PER_S);
    describe_flags(session, out);
    buffer_printf(out, " db=0 sub=%zu psub=%zu ssub=%zu multi=%" PRId64,
                  subscriber_count(session, KIND_CHANNEL), subscriber_count(session, KIND_PATTERN),
                  subscriber_count(session, KIND_SHARD), transaction_length(session));
    buffer_printf(
        out, " qbuf=%zu qbuf-free=0 argv-mem=%zu multi-mem=%zu rbs=0 rbp=0 obl=0 oll=%u omem=%zu tot-mem=%zu",
        input, session->flow.bytes, queued, session->unanswered, session_backlog(session),
        sizeof *session + session_weight(session));
    buffer_printf(out, " events=%s cmd=%s user=%s redir=%d resp=%d lib-name=%s lib-ver=%s\n",
                  session->stream.outbox.length > 0 ? "rw" : "r",
                  session->last_command ? session->last_command->name : "NULL", session->identity->name,
                  session->tracking ? 0 : -1, session->protocol,
                  session->library_name ? session->library_name : "",
                  session->library_version ? session->library_version : "");
}
