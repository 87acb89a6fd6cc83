#include "commands/connection/local.h"

#include "cluster/link.h"
#include "resp/write.h"
#include "session/session.h"

void local_ping(struct request *request, const struct args *args)
{
    const struct session *session = request->session;
    struct bytes busy = links_busy_error(&session->worker->router);
    if (args->count > 2) {
        request_fail(request, ERROR_ARITY, "ping");
    } else if (busy.length > 0) {
        request_answer_bytes(request, busy);
    } else if (session_has_mode(session, MODE_SUBSCRIBED) && session->protocol == 2) {
        struct buffer *out = worker_scratch(session->worker);
        resp_command(out, (struct bytes[]){BYTES("pong"), args->count == 2 ? args->words[1] : BYTES("")}, 2);
        request_answer_buffer(request, out);
    } else if (args->count == 2) {
        local_echo(request, args);
    } else {
        request_answer_bytes(request, BYTES("+PONG\r\n"));
    }
}

void local_echo(struct request *request, const struct args *args)
{
    struct buffer *out = worker_scratch(request->session->worker);
    resp_bulk(out, args->words[1]);
    request_answer_buffer(request, out);
}

void local_time(struct request *request, const struct args *args)
{
    (void)args;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    struct buffer *out = worker_scratch(request->session->worker);
    resp_array(out, 2);
    resp_bulk_number(out, (uint64_t)now.tv_sec);
    resp_bulk_number(out, (uint64_t)now.tv_nsec / 1000);
    request_answer_buffer(request, out);
}

void local_role(struct request *request, const struct args *args)
{
    (void)args;
    request_answer_bytes(request, BYTES("*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"));
}

void local_quit(struct request *request, const struct args *args)
{
    (void)args;
    request->session->end = MAX_OF(request->session->end, END_AFTER_REPLIES);
    request_answer_bytes(request, RESP_OK);
}

void local_no_cluster(struct request *request, const struct args *args)
{
    (void)args;
    request_fail(request, "ERR This instance has cluster support disabled");
}

void local_keyslot(struct request *request, const struct args *args)
{
    if (worker_faces(request->session->worker, "valkey", "9.1"))
        request_answer_integer(request, slot_of_key(args->words[2]));
    else
        local_no_cluster(request, args);
}
