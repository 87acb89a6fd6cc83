/* WAIT. A node's own WAIT speaks only of the connection that it is sent on, and would block a shared link.
 * So the proxy notes the replication offset of each primary in the session's write log, and watches its
 * replicas pass it. */
#pragma once

#include "dispatch/builtins.h"
#include "session/worker_state.h"

handler wait_for_replicas;

/* Call after a change of topology. A node's links outlast its demotion and its return, so no greeting would
 * tell of the history that its new term begins with. */
void wait_note_promotions(struct service *service);
