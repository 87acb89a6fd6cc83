/* /metrics, /healthz and /readyz, on the main thread. One request for each connection. */
#pragma once

#include "session/shared_state.h"
#include "server/linger.h"

struct http {
    struct fleet *fleet;
    /* Returns NULL if the proxy is ready, and otherwise why it is not. */
    const char *(*find_obstacle)(struct http *http);
    struct list visitors;
    size_t count;
    struct lingerers lingerers;
};

void http_init(struct http *http, struct fleet *fleet, const char *(*find_obstacle)(struct http *http));

/* Takes `fd`. */
void http_serve(struct http *http, int fd);

void http_close_all(struct http *http);
