/* A configuration together with the certificates that it names, loaded whole or not at all. */
#pragma once

#include "config/load.h"

#include <openssl/ssl.h>

struct settings {
    struct config config;
    SSL_CTX *client_tls, *node_tls; /* NULL where TLS is off */
};

/* With `running`, options that need a restart keep their values and are named in `kept`.
 * Returns NULL after appending to `errors`. */
struct settings *settings_load(const struct config_source *source, const struct config *running,
                               struct buffer *kept, struct buffer *errors);

struct settings *settings_copy(const struct settings *settings);

/* Takes `next`. Pointers into `settings` stay valid. */
void settings_replace(struct settings *settings, struct settings *next);

void settings_free(struct settings *settings);
