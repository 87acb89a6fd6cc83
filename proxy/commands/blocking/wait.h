/* WAIT. A node's own WAIT speaks only of the connection that it is sent on, and would block a shared link.
 * So the proxy notes the replication offset of each primary in the session's write log, and watches its
 * replicas pass it. */
#pragma once

#include "session/family.h"

handler wait_for_replicas;

extern struct feature wait_feature;
