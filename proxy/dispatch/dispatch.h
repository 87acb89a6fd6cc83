/* Takes a client's next command through a server's checks, in a server's order, and starts it on its way. */
#pragma once

#include "session/session.h"

/* Returns false, having changed nothing, if the command must wait until the earlier ones are answered. */
bool dispatch(struct session *session, const struct args *args);

/* Starts a request that has passed the checks and has the session to itself. */
void dispatch_step(struct request *request, const struct args *args);
