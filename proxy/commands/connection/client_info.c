#include "commands/connection/client_info.h"

#include "net/socket.h"
#include "session/identity.h"

#include <inttypes.h>

const char *client_info_address(const struct session *session, bool far_end, char text[ADDRESS_TEXT_SIZE])
{
    struct address address;
    socket_address(stream_fd(&session->stream), far_end, &address);
    if (!address_is_unix(&address))
        return address_format(&address, text);
    memcpy(stpcpy(text, address.host), ":0", 3);
    return text;
}

const char *client_info_flags(const struct session *session, char text[CLIENT_FLAGS_SIZE])
{
    struct address address;
    socket_address(stream_fd(&session->stream), false, &address);
    const struct {
        char letter;
        bool applies;
    } flags[CLIENT_FLAGS_SIZE - 1] = {
        {'O', session_has_mode(session, MODE_MONITOR)},
        {'P', session_has_mode(session, MODE_SUBSCRIBED)},
        {'x', session_has_mode(session, MODE_IN_MULTI)},
        {'b', session_may_be_blocked(session)},
        {'t', session_has_mode(session, MODE_TRACKING)},
        {'B', session_summarise(session).tracks_prefixes},
        {'U', address_is_unix(&address)},
        {'e', session->spared},
        {'T', session->no_touch},
    };
    char *end = text;
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        if (flags[i].applies)
            *end++ = flags[i].letter;
    if (end == text)
        *end++ = 'N';
    *end = 0;
    return text;
}

void client_info_write(const struct session *session, struct buffer *out)
{
    char far[ADDRESS_TEXT_SIZE];
    char near[ADDRESS_TEXT_SIZE];
    char flags[CLIENT_FLAGS_SIZE];
    int64_t now_us = session->worker->loop->now_us;
    size_t input = inbox_length(&session->stream.inbox);
    struct session_summary summary = session_summarise(session);
    buffer_printf(
        out,
        "id=%" PRIu64 " addr=%s laddr=%s fd=%d name=%s age=%" PRId64 " idle=%" PRId64 " flags=", session->id,
        client_info_address(session, true, far), client_info_address(session, false, near),
        stream_fd(&session->stream), session->name ? session->name : "",
        (now_us - session->connected_us) / US_PER_S, (now_us - session->active_us) / US_PER_S);
    buffer_append(out, bytes_of(client_info_flags(session, flags)));
    buffer_printf(out, " db=%" PRId32 " sub=%zu psub=%zu ssub=%zu multi=%" PRId64, session->database,
                  summary.channels, summary.patterns, summary.shard_channels,
                  session_has_mode(session, MODE_IN_MULTI) ? (int64_t)summary.queued_commands : -1);
    buffer_printf(
        out, " qbuf=%zu qbuf-free=0 argv-mem=%zu multi-mem=%zu rbs=0 rbp=0 obl=0 oll=%u omem=%zu tot-mem=%zu",
        input, session->flow.bytes, summary.queued_bytes, session->unanswered, session_backlog(session),
        sizeof *session + session_weight(session));
    buffer_printf(out, " events=%s cmd=%s user=%s redir=%d resp=%d lib-name=%s lib-ver=%s\n",
                  session->stream.outbox.length > 0 ? "rw" : "r",
                  session->last_command ? session->last_command->name : "NULL", session->identity->name,
                  session_has_mode(session, MODE_TRACKING) ? 0 : -1, session->protocol,
                  session->library_name ? session->library_name : "",
                  session->library_version ? session->library_version : "");
}
