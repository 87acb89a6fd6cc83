/* Commands that outlast an outage. Each must be safe to send again. */
#pragma once

#include "respan-scan/connection.h"

/* Commands that are sent together, numbered from 0. The first member of its user's own state. */
struct pipeline {
    size_t count;
    void (*write)(struct pipeline *pipeline, size_t index, struct buffer *out);

    /* Runs in order, once for each time that a command was sent. `reply` is borrowed, and NULL if it was
     * lost. Returns whether the command is settled; the reply to the first that is not is the failure. */
    bool (*read)(struct pipeline *pipeline, size_t index, const redisReply *reply);
};

/* Opens the connection, and sends the commands until each is settled. Fails if a stop was requested, or with
 * the connection's `failure` set if an error is lasting or the outage exceeds --retry-for. */
bool retry_pipeline(struct connection *connection, struct pipeline *pipeline);

/* One attempt, for what the run can do without. */
bool retry_never(struct connection *connection, struct pipeline *pipeline);
