/* `respan --doctor`: asks the cluster what the proxy would, and says what would not work and what to do.
 * It changes nothing on the nodes, and listens nowhere. */
#pragma once

#include "base/buffer.h"
#include "config/config.h"

#include <openssl/ssl.h>

/* Appends one line for each finding. Returns whether none is a problem. `tls` is NULL for plain TCP. */
bool doctor_run(const struct config *config, SSL_CTX *tls, struct buffer *out);
