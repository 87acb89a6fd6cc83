/* Commands that go to one node as they are, and whose reply comes back as it is. */
#pragma once

#include "session/session.h"

/* To the keys' slot or, if there are none, to any node that will do. */
void forward(struct request *request, const struct args *args, const struct key_summary *keys);

/* The flags that any call of the command needs. */
static inline uint32_t forward_flags(const struct command *command)
{
    return ((command->traits & TRAITS_FENCED) ? CALL_FENCED : 0) |
           ((command->traits & TRAITS_CODE) ? CALL_SCRIPT : 0);
}

/* A call for the request's command on `slot`, flagged as a write or as fit for a replica. */
static inline struct call *forward_call(struct request *request, uint16_t slot, struct slice payload,
                                        call_done *done)
{
    const struct session *session = request->session;
    struct call *call = request_call(request, ROUTE_SLOT, payload, done);
    call->slot = slot;
    if (!request->command->reads_only)
        call->flags = CALL_WRITES;
    else if (session->worker->config->cluster.replica_reads && session->flow.writes == 0 &&
             !session_has_mode(session, MODE_WATCHING | MODE_TRACKING))
        call->flags = CALL_REPLICA;
    return call;
}

/* A call that changes nothing, and that any primary can answer. */
static inline struct call *forward_question(struct request *request, struct slice payload, call_done *done)
{
    struct call *call = request_call(request, ROUTE_ANY, payload, done);
    call->flags = CALL_HEDGED;
    return call;
}
