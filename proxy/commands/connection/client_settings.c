#include "commands/connection/client_settings.h"

#include "base/memory.h"
#include "resp/write.h"
#include "session/identity.h"
#include "session/session.h"

enum {
    MAX_NAME_BYTES = 4096
};

static bool is_one_word(struct bytes text)
{
    for (size_t i = 0; i < text.length; i++)
        if (text.data[i] < '!' || text.data[i] > '~')
            return false;
    return true;
}

static bool check_text(struct request *request, const char *what, struct bytes text)
{
    if (!is_one_word(text))
        request_fail(request, "ERR %s cannot contain spaces, newlines or special characters.", what);
    else if (text.length > MAX_NAME_BYTES)
        request_fail(request, "ERR %s cannot be longer than %d bytes.", what, MAX_NAME_BYTES);
    else
        return true;
    return false;
}

bool client_settings_check_name(struct request *request, struct bytes name)
{
    return check_text(request, "Client names", name);
}

void client_settings_set_text(char **field, struct bytes text)
{
    free(*field);
    *field = text.length > 0 ? memory_copy(text.data, text.length) : NULL;
}

void client_settings_id(struct request *request, const struct args *args)
{
    (void)args;
    request_answer_integer(request, (int64_t)request->session->id);
}

void client_settings_getname(struct request *request, const struct args *args)
{
    (void)args;
    const struct session *session = request->session;
    struct buffer *out = worker_scratch(session->worker);
    if (session->name)
        resp_bulk_text(out, session->name);
    else
        buffer_append(out, resp_null(session->protocol));
    request_answer_buffer(request, out);
}

void client_settings_setname(struct request *request, const struct args *args)
{
    if (!client_settings_check_name(request, args->words[2]))
        return;
    client_settings_set_text(&request->session->name, args->words[2]);
    request_answer_bytes(request, RESP_OK);
}

void client_settings_setinfo(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    bool is_name = bytes_is_keyword(args->words[2], "lib-name");
    if (!is_name && !bytes_is_keyword(args->words[2], "lib-ver")) {
        request_fail(request, "ERR Unrecognized option '%.*s'", RESP_QUOTE(args->words[2]));
    } else if (check_text(request, is_name ? "lib-name" : "lib-ver", args->words[3])) {
        client_settings_set_text(is_name ? &session->library_name : &session->library_version,
                                 args->words[3]);
        request_answer_bytes(request, RESP_OK);
    }
}

void client_settings_reply(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    bool on = bytes_is_keyword(args->words[2], "on");
    bool off = bytes_is_keyword(args->words[2], "off");
    if (!on && !off && !bytes_is_keyword(args->words[2], "skip")) {
        request_fail(request, ERROR_SYNTAX);
        return;
    }
    if (on || off)
        session->reply_mode = on ? REPLIES_ON : REPLIES_OFF;
    else if (session->reply_mode != REPLIES_OFF)
        session->reply_mode = REPLIES_SKIP_NEXT;
    request->silent = !on;
    request_answer_bytes(request, RESP_OK);
}

/* Returns false after answering the request. */
static bool read_switch(struct request *request, struct bytes word, bool *on)
{
    if (!bytes_is_keyword(word, "on") && !bytes_is_keyword(word, "off")) {
        request_fail(request, ERROR_SYNTAX);
        return false;
    }
    *on = bytes_is_keyword(word, "on");
    return true;
}

void client_settings_no_evict(struct request *request, const struct args *args)
{
    if (read_switch(request, args->words[2], &request->session->spared))
        request_answer_bytes(request, RESP_OK);
}

void client_settings_no_touch(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct lane_options options = session_options(session);
    if (!read_switch(request, args->words[2], &options.no_touch))
        return;
    session_become(session, identity_retain(session->identity), options);
    request_answer_bytes(request, RESP_OK);
}
