/* The process. The main thread accepts clients and hands each to the least loaded worker. It also watches the
 * cluster, serves the metrics and takes signals. It never sees a request. */
#pragma once

#include "server/settings.h"

/* Takes `settings`, and serves until it is told to stop. Returns false, after appending to `errors`, if it
 * cannot start. */
bool server_run(struct settings *settings, const struct config_source *source, bool takeover,
                struct buffer *errors);
