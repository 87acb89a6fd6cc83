/* /metrics, /healthz and /readyz, on the main thread. One request for each connection. */
#pragma once

#include "server/linger.h"
#include "session/shared_state.h"

struct http {
    struct shared_state *shared;
    /* Returns NULL if the proxy is ready, and otherwise why it is not. */
    const char *(*find_obstacle)(struct http *http);
    struct list clients;
    size_t count;
    struct lingerers lingerers;
};

void http_init(struct http *http, struct shared_state *shared,
               const char *(*find_obstacle)(struct http *http));

/* Takes `fd`. */
void http_serve(struct http *http, int fd);

void http_close_all(struct http *http);
