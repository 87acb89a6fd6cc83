/* One listening socket as the main thread knows it: opened or taken over, handed on, and closed. */
#pragma once

#include "base/buffer.h"
#include "net/address.h"
#include "server/acceptor.h"

enum listener_kind {
    LISTENER_PLAIN,
    LISTENER_TLS,
    LISTENER_METRICS
};

struct listener;

struct listener_handler {
    /* As in server/acceptor.h. */
    void (*accepted)(void *context, int fd, bool is_local);
    /* A successor has the socket too, and is serving. */
    void (*succeeded)(struct listener *listener);
    void *context;
};

struct listener {
    struct loop *loop;
    struct address address;
    enum listener_kind kind;
    struct listener_handler handler;
    struct acceptor *acceptor; /* from start to close, while it owns the socket */
    int socket, predecessor;   /* a descriptor of -1 is one that is not open */
    ev_io hatch, successor;
    bool shared; /* another process has, or has had, the socket, so its file must stay */
    struct timer rest;
};

/* Fill in the first four fields before. With `takeover`, a running respan's socket is used if there is one.
 * Fails after appending to `errors`, and must be closed either way. */
bool listener_open(struct listener *listener, unsigned unix_mode, bool takeover, struct buffer *errors);

/* Begins to accept, and tells a predecessor to drain. */
void listener_start(struct listener *listener, struct loop *accepting_loop, int64_t keepalive_us);

/* May be called twice. */
void listener_close(struct listener *listener);
