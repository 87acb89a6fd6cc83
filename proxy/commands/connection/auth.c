#include "commands/connection/auth.h"

#include "cluster/handshake.h"
#include "commands/connection/client_settings.h"
#include "resp/write.h"
#include "session/identity.h"
#include "session/session.h"

#define ERROR_OPEN_ACCESS                                                                                 \
    "DENIED the cluster's default user has no password, so respan serves it on this machine only; set a " \
    "password, or allow_open_access in [proxy]"
#define ERROR_REMOTE_ANONYMOUS \
    "DENIED respan serves anonymous_user on this machine only; sign in, or set allow_open_access in [proxy]"

#define LINKS_TICK_US (2 * US_PER_MS)
#define LINKS_PATIENCE_US US_PER_S

enum {
    CREDENTIAL_BYTES = 64 << 10 /* always allowed; they are kept, and sent again for each link */
};

/* What an AUTH or HELLO asks for. A word that was not given has NULL data. */
struct hello_options {
    int protocol;
    struct bytes user, password, name;
};

const char *auth_demand(const struct session *session)
{
    const struct worker_state *worker = session->worker;
    if (worker->config->proxy.anonymous_user[0])
        return worker->admits_anonymous ? ERROR_REMOTE_ANONYMOUS : ERROR_ANONYMOUS_USER;
    return worker->admits_anonymous ? ERROR_OPEN_ACCESS : ERROR_NO_AUTH;
}

/* Each reader returns false after answering the request. */
static bool read_auth(struct request *request, const struct args *args, struct hello_options *options)
{
    if (args->count > 3) {
        request_fail(request, ERROR_SYNTAX);
        return false;
    }
    options->user = args->count == 3 ? args->words[1] : options->user;
    options->password = args->words[args->count - 1];
    return true;
}

static bool read_hello(struct request *request, const struct args *args, struct hello_options *options)
{
    int64_t version = options->protocol;
    if (args->count > 1 && !bytes_to_int64(args->words[1], &version)) {
        request_fail(request, "ERR Protocol version is not an integer or out of range");
        return false;
    }
    if (version < 2 || version > 3) {
        request_fail(request, "NOPROTO unsupported protocol version");
        return false;
    }
    options->protocol = (int)version;
    for (size_t i = 2; i < args->count; i++) {
        if (bytes_is_keyword(args->words[i], "auth") && i + 2 < args->count) {
            options->user = args->words[++i];
            options->password = args->words[++i];
        } else if (bytes_is_keyword(args->words[i], "setname") && i + 1 < args->count) {
            options->name = args->words[++i];
        } else {
            request_fail(request, "ERR Syntax error in HELLO option '%.*s'", RESP_QUOTE(args->words[i]));
            return false;
        }
    }
    return !options->name.data || client_settings_check_name(request, options->name);
}

static bool is_hello(const struct request *request)
{
    return request->command->run == auth_hello;
}

static bool read_options(struct request *request, const struct args *args, struct hello_options *options)
{
    *options = (struct hello_options){.protocol = request->session->protocol};
    return is_hello(request) ? read_hello(request, args, options) : read_auth(request, args, options);
}

static void answer_hello(struct request *request)
{
    const struct session *session = request->session;
    const struct cluster_facts *facts = &session->worker->facts;
    struct buffer *out = worker_scratch(session->worker);
    resp_map(out, session->protocol, 7);
    resp_bulk_text(out, "server");
    resp_bulk_text(out, facts->server);
    resp_bulk_text(out, "version");
    resp_bulk_text(out, facts->version);
    resp_bulk_text(out, "proto");
    resp_integer(out, session->protocol);
    resp_bulk_text(out, "id");
    resp_integer(out, (int64_t)session->id);
    resp_bulk_text(out, "mode");
    resp_bulk_text(out, "standalone");
    resp_bulk_text(out, "role");
    resp_bulk_text(out, "master");
    resp_bulk_text(out, "modules");
    resp_array(out, 0);
    request_answer_buffer(request, out);
}

/* Takes over a reference to `identity`. */
static void grant(struct request *request, const struct hello_options *options, struct identity *identity)
{
    struct lane_options chosen = session_options(request->session);
    chosen.protocol = (uint8_t)options->protocol;
    session_become(request->session, identity, chosen);
    if (options->name.data)
        client_settings_set_text(&request->session->name, options->name);
}

static void confirm(struct request *request)
{
    if (is_hello(request))
        answer_hello(request);
    else
        request_answer_bytes(request, RESP_OK);
}

struct signing_in {
    struct password_check check;
    struct request *request;
    struct timer links_tick;
    int64_t links_deadline_us;
};

static void release_signing_in(struct request *request)
{
    struct signing_in *job = request->job;
    password_check_cancel(&job->check);
    timer_stop(request->session->worker->loop, &job->links_tick);
    pool_give(job, sizeof *job);
}

static struct bytes user_of(const struct hello_options *options)
{
    return options->user.data ? options->user : BYTES("default");
}

/* Links that are opened ahead must have signed in before the client hears OK: its token may expire next. */
static void await_links(struct timer *timer)
{
    struct signing_in *job = CONTAINER_OF(timer, struct signing_in, links_tick);
    const struct session *session = job->request->session;
    struct loop *loop = session->worker->loop;
    if (loop->now_us < job->links_deadline_us && identity_is_opening_links(session->identity))
        timer_start(loop, timer, LINKS_TICK_US, await_links);
    else
        confirm(job->request);
}

static void on_judged(struct password_check *check, const struct answer *answer)
{
    struct signing_in *job = CONTAINER_OF(check, struct signing_in, check);
    struct request *request = job->request;
    struct session *session = request->session;
    if (!session_may_be_anonymous(session) &&
        bytes_start_with(answer->reply.bytes, "-ERR AUTH <password> called")) {
        request_fail(request, ERROR_OPEN_ACCESS);
        return;
    }
    if (!bytes_equal(answer->reply.bytes, RESP_OK)) {
        session->worker->counters.failed_sign_ins += password_is_judged(answer);
        request_answer(request, answer->reply);
        return;
    }
    struct args args = request_args(request);
    struct hello_options options;
    if (!read_options(request, &args, &options))
        return;
    struct identity *identity = identity_get(session->worker, user_of(&options), options.password);
    if (!identity) {
        request_fail(request, "ERR max number of signed-in users reached; see users in [limits]");
        return;
    }
    grant(request, &options, identity);
    job->links_deadline_us = session->worker->loop->now_us + LINKS_PATIENCE_US;
    await_links(&job->links_tick);
}

/* A default user without a password takes any, but only if it is named. So it is not named for a client that
 * may not use such a user, and the node itself refuses. */
static void ask_node(struct request *request, const struct args *args, const struct hello_options *options)
{
    struct worker_state *worker = request->session->worker;
    if (MAX_OF(options->user.length, options->password.length) >
        MAX_OF(worker->config->limits.unauthenticated_bulk_length, CREDENTIAL_BYTES)) {
        request_fail(request,
                     "ERR the user or password is longer than unauthenticated_bulk_length in [limits]");
        return;
    }
    bool names_user = options->user.data && (session_may_be_anonymous(request->session) ||
                                             !bytes_equal(options->user, BYTES("default")));
    struct buffer *auth = worker_scratch(worker);
    resp_array(auth, names_user ? 3 : 2);
    resp_bulk_text(auth, "AUTH");
    if (names_user)
        resp_bulk(auth, options->user);
    resp_bulk(auth, options->password);
    struct signing_in *job = pool_take(sizeof *job);
    *job = (struct signing_in){.request = request};
    request_set_job(request, job, release_signing_in);
    request_keep_text(request, args);
    password_check_start(&worker->passwords, &job->check, buffer_bytes(auth), on_judged);
}

void auth_auth(struct request *request, const struct args *args)
{
    struct hello_options options;
    if (read_options(request, args, &options))
        ask_node(request, args, &options);
}

void auth_hello(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct hello_options options;
    if (!read_options(request, args, &options))
        return;
    if (options.password.data) {
        ask_node(request, args, &options);
    } else if (session_is_signed_in(session)) {
        grant(request, &options, identity_retain(session->identity));
        confirm(request);
    } else if (session->worker->admits_anonymous) {
        request_fail(request, "%s", auth_demand(session));
    } else {
        request_fail(request,
                     "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
                     "HELLO AUTH <user> <pass> option can be used to authenticate the client and select "
                     "the RESP protocol version at the same time");
    }
}

void auth_reset(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    session_reset_features(session);
    session_become(session, identity_retain(session->worker->anonymous), PLAIN_RESP2);
    client_settings_set_text(&session->name, BYTES(""));
    session->spared = session->wants_other_database = session->reads_primaries = false;
    session->reply_mode = REPLIES_ON;
    request->silent = false;
    request_answer_bytes(request, BYTES("+RESET\r\n"));
}
