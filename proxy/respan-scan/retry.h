/* Calls that outlast an outage. SCAN changes nothing, so it is always safe to send again. */
#pragma once

#include "respan-scan/connection.h"

/* Returns a reply that is no error; release it with freeReplyObject. Returns NULL if a stop was requested, or
 * with the connection's `failure` set if the error is lasting or the outage exceeds --retry-for. */
redisReply *retry_call(struct connection *connection, int count, const char **words);
