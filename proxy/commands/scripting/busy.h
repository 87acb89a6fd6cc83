/* Notices a script that holds up a shared link, and lets the link's other clients hear BUSY as they would
 * from one server. Without this they would wait behind it until they timed out, with their writes in doubt.
 *
 * A node says BUSY only to other connections, so it is asked with a PING on a link of its own. */
#pragma once

#include "session/worker_state.h"

extern struct feature busy_feature;

/* Call as a script or a function is sent. */
void busy_look_out(struct worker_state *worker);
