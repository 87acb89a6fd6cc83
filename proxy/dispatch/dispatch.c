#include "dispatch/dispatch.h"

#include "catalog/timeout.h"
#include "commands/blocking/blocking.h"
#include "commands/connection/auth.h"
#include "commands/connection/database.h"
#include "commands/connection/tracking.h"
#include "commands/copy/copy.h"
#include "commands/keyspace/split.h"
#include "commands/scripting/keyless.h"
#include "commands/scripting/scripts.h"
#include "commands/tracing/trace.h"
#include "commands/tracing/viewers.h"
#include "commands/transaction/transaction.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/forward.h"

#include <ctype.h>

enum {
    QUOTED_BYTES = 128
};

static void describe_unknown(const struct worker_state *worker, const struct args *args, struct buffer *error)
{
    const struct command *container = catalog_find(worker->catalog, args->words, 1);
    if (container) {
        char name[COMMAND_NAME_SIZE];
        for (size_t i = 0; i <= container->name_length; i++)
            name[i] = (char)toupper((unsigned char)container->name[i]);
        resp_error(error, "ERR unknown subcommand '%.*s'. Try %s HELP.", RESP_QUOTE(args->words[1]), name);
        return;
    }
    if (args->count == 1 && worker_faces(worker, "redis", "8.6")) {
        resp_error(error, "ERR unknown command '%.*s'", RESP_QUOTE(args->words[0]));
        return;
    }
    struct buffer quoted = {0};
    for (size_t i = 1; i < args->count && quoted.length < QUOTED_BYTES; i++)
        buffer_printf(&quoted, "'%.*s' ", (int)MIN_OF(args->words[i].length, QUOTED_BYTES - quoted.length),
                      args->words[i].data);
    resp_error(error, "ERR unknown command '%.*s', with args beginning with: %.*s",
               RESP_QUOTE(args->words[0]), (int)quoted.length, buffer_bytes(&quoted).data);
    buffer_free(&quoted);
}

static void describe_no_multi(const struct worker_state *worker, const struct command *command,
                              struct buffer *error)
{
    if (worker_faces(worker, "valkey", "9"))
        resp_error(error, "ERR Command '%s' not allowed inside a transaction", command->name);
    else
        resp_error(error, "ERR Command not allowed inside a transaction");
}

static inline bool is_confined(const struct session *session)
{
    return session_has_mode(session, MODE_SUBSCRIBED) && session->protocol == 2;
}

/* Appends an error if the command may not run, or may not be queued. */
static void find_objection(const struct session *session, const struct command *command,
                           const struct args *args, struct buffer *error)
{
    if (!command)
        describe_unknown(session->worker, args, error);
    else if (!command_takes(command, args->count))
        resp_error(error, ERROR_ARITY, command->name);
    else if (!session_is_signed_in(session) && !(command->traits & TRAIT_SIGNED_OUT))
        resp_error(error, "%s", auth_demand(session));
    else if (session_has_mode(session, MODE_IN_MULTI) && (command->traits & TRAIT_NO_MULTI))
        describe_no_multi(session->worker, command, error);
    else if (is_confined(session) && !(command->traits & TRAIT_SUBSCRIBED))
        resp_error(error,
                   "ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are "
                   "allowed in this context",
                   command->name);
    else if (session_has_mode(session, MODE_MONITOR) && !viewers_may_run(command))
        resp_error(error, "ERR Replica can't interact with the keyspace");
    else if (command->way == WAY_REFUSED)
        resp_error(error, "ERR '%s' is not available through respan: %s", command->name, command->note);
    else if (command->way == WAY_UNSUPPORTED)
        resp_error(error, "ERR '%s' is not supported by respan; send it to a node", command->name);
}

static bool selects_other_database(const struct session *session, const struct args *args)
{
    return bytes_is(args->words[0], "select") && !database_is_current(session, args);
}

static void reject(struct session *session, const struct command *command, const struct args *args,
                   const struct buffer *error)
{
    struct request *request = request_new(session, command);
    session->wants_other_database |= selects_other_database(session, args);
    session->worker->counters.unknown_commands += !command;
    if (command && command->run == transaction_exec) {
        transaction_abort(request, buffer_bytes(error));
        return;
    }
    bool is_proxys_own = command && (command->way == WAY_REFUSED || command->way == WAY_UNSUPPORTED) &&
                         command_takes(command, args->count) && !(command->traits & TRAIT_NO_MULTI);
    if (session_has_mode(session, MODE_IN_MULTI))
        transaction_spoil(session, is_proxys_own ? SPOIL_BY_PROXY : SPOIL_AS_SERVER);
    request_answer_buffer(request, error);
}

/* How a command will run, decided before it begins because that also decides whether it may begin now. */
struct plan {
    handler *run; /* NULL: forward it */
    struct key_summary keys;
    bool alone;
};

static struct plan plan_keyed(const struct session *session, const struct command *command,
                              const struct args *args)
{
    struct plan plan = {.keys = keys_summarise(&command->keys, args->words, args->count)};
    bool blocks = timeout_may_block(command, args);
    if (plan.keys.crosses_slots && !command->run) {
        plan.run = copy_or_refuse;
        plan.alone = copy_is_enabled(session);
    } else if (plan.keys.crosses_slots) {
        plan.run = command->run;
        plan.alone = blocks || (command->traits & TRAIT_ALONE) || size_is_huge(args->wire.bytes.length) ||
                     split_needs_preflight(session, command);
    } else if (blocks) {
        plan.run = blocking_run;
        plan.alone = true;
    } else if (plan.keys.count == 0) {
        plan.run = keyless_applies(command, args) ? keyless_run : NULL;
        plan.alone = true;
    } else {
        plan.alone = size_is_huge(args->wire.bytes.length);
    }
    if (command->traits & TRAITS_NAMED_CODE)
        plan.keys.signature = scripts_signature(session, args->words[1], &plan.keys);
    return plan;
}

static struct plan make_plan(const struct session *session, const struct command *command,
                             const struct args *args)
{
    if (command_is_keyed(command))
        return plan_keyed(session, command, args);
    return (struct plan){.run = command->run,
                         .alone = (command->traits & TRAIT_ALONE) || size_is_huge(args->wire.bytes.length)};
}

static bool may_begin(struct session *session, const struct command *command, const struct args *args,
                      const struct plan *plan)
{
    const struct flow *flow = &session->flow;
    if (plan->alone)
        return session->unanswered == 0;
    /* A message often announces an earlier write, which goes to another node. */
    if (command->traits & TRAIT_PUBLISHES)
        return flow->order.writes == flow->home_calls && flow_admits(flow, ANY_SLOT, false, 0);
    if (!command_is_keyed(command))
        return true;
    if ((command->traits & TRAITS_CODE) && !scripts_admit(session, command, args))
        return false;
    return flow_admits(flow, plan->keys.crosses_slots ? ANY_SLOT : plan->keys.slot, !command->reads_only,
                       plan->keys.signature);
}

static void begin(struct request *request, const struct args *args, const struct plan *plan)
{
    if (plan->alone)
        request_hold(request);
    if (!plan->run)
        forward(request, args, &plan->keys);
    else
        access_require(request, args, request->command->right, plan->run);
}

void dispatch_step(struct request *request, const struct args *args)
{
    struct plan plan = make_plan(request->session, request->command, args);
    begin(request, args, &plan);
}

static inline struct request *accept_command(struct session *session, const struct command *command,
                                             const struct args *args)
{
    struct request *request = request_new(session, command);
    if (session->worker->is_traced)
        trace_request(request, args);
    return request;
}

/* A web page can make a browser send a request here whose body reads as commands. */
static bool is_http(const struct args *args)
{
    return bytes_is(args->words[0], "post") || bytes_is(args->words[0], "host:");
}

static bool dispatch_fully(struct session *session, const struct command *command, const struct args *args)
{
    if (!command && is_http(args)) {
        session_doom(session, "it sent an HTTP request");
        return true;
    }
    struct buffer *error = worker_scratch(session->worker);
    find_objection(session, command, args, error);
    if (!command || error->length > 0) {
        reject(session, command, args, error);
        return true;
    }
    if (session_has_mode(session, MODE_IN_MULTI) && !(command->traits & TRAIT_NOT_QUEUED)) {
        transaction_queue(request_new(session, command), args);
        return true;
    }
    struct plan plan = make_plan(session, command, args);
    if (!may_begin(session, command, args, &plan) ||
        (session_has_mode(session, MODE_TRACKING) && !tracking_choose_lane(session, command)))
        return false;
    begin(accept_command(session, command, args), args, &plan);
    return true;
}

/* Nearly every request is this: one key, from a client in no special state. */
static inline bool is_ordinary(const struct session *session, const struct command *command,
                               const struct args *args)
{
    return command && command->way == WAY_SLOT && command->keys.first_only &&
           command_takes(command, args->count) && !command->prepare &&
           !session_has_mode(session, MODE_IN_MULTI | MODE_SUBSCRIBED | MODE_TRACKING | MODE_MONITOR) &&
           session_is_signed_in(session) && !size_is_huge(args->wire.bytes.length);
}

bool dispatch(struct session *session, const struct args *args)
{
    struct worker_state *worker = session->worker;
    if (!worker_is_ready(worker)) {
        if (selects_other_database(session, args))
            database_give_up(session);
        request_fail(request_new(session, NULL), "CLUSTERDOWN respan has not reached the cluster yet: %s",
                     worker->facts.trouble);
        return true;
    }
    const struct command *command = catalog_find(worker->catalog, args->words, args->count);
    session->last_command = command;
    if (!is_ordinary(session, command, args))
        return dispatch_fully(session, command, args);

    worker->ordinary_us = worker->loop->now_us;
    uint16_t slot = slot_of_key(args->words[1]);
    if (!flow_admits(&session->flow, slot, !command->reads_only, 0))
        return false;
    struct request *request = accept_command(session, command, args);
    struct call *call = forward_call(request, slot, args->wire, request_relay);
    forward_apply_traits(call, command->traits);
    request_send(request, call);
    return true;
}
