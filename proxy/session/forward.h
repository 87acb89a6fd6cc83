/* Commands that go to one node as they are, and whose reply comes back as it is. */
#pragma once

#include "session/session.h"

/* To the keys' slot or, if there are none, to the node that the client keeps to. */
void forward(struct request *request, const struct args *args, const struct key_summary *keys);

/* What any call needs that carries commands with these traits. */
static inline void forward_apply_traits(struct call *call, uint32_t traits)
{
    call->framing = (traits & TRAITS_FENCED) ? FRAMING_FENCED : FRAMING_COUNTED;
    call->runs_script = traits & TRAITS_CODE;
}

/* A call for the request's command on `slot`, marked as a write or as fit for a replica. */
static inline struct call *forward_call(struct request *request, uint16_t slot, struct slice payload,
                                        call_done *done)
{
    const struct session *session = request->session;
    struct call *call = request_call(request, ROUTE_SLOT, payload, done);
    call->slot = slot;
    if (!request->command->reads_only)
        call->writes = true;
    else if (session->worker->config->cluster.replica_reads && session->flow.order.writes == 0 &&
             !session->reads_primaries && !session_has_mode(session, MODE_WATCHING | MODE_TRACKING))
        call->use = LINK_REPLICA;
    return call;
}

/* A call that changes nothing, and that any primary can answer. */
static inline struct call *forward_question(struct request *request, struct slice payload, call_done *done)
{
    struct call *call = request_call(request, ROUTE_ANY, payload, done);
    call->patience = PATIENCE_HEDGED;
    return call;
}
