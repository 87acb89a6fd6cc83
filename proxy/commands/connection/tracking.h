/* CLIENT TRACKING, in RESP3. A node tracks a connection, so the client gets a lane of its own whose links
 * turn tracking on as they open. When one is lost, so is what its node remembered: the client is told to
 * forget everything. */
#pragma once

#include "session/session.h"

handler tracking_set, tracking_caching, tracking_info, tracking_getredir;

extern struct feature tracking_feature;

/* Under OPTIN and OPTOUT, commands that are not to be tracked take the shared lane.
 * Returns false if the command needs the other lane while calls are still on this one. */
bool tracking_choose_lane(struct session *session, const struct command *command);
