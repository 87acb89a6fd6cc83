/* One listening socket, on the main thread. */
#pragma once

#include "base/buffer.h"
#include "base/loop.h"
#include "net/address.h"

enum listener_kind {
    LISTENER_PLAIN,
    LISTENER_TLS,
    LISTENER_METRICS
};

struct listener;

struct listener_handler {
    /* Takes `fd`. `is_local` says whether the peer is on this machine. */
    void (*accepted)(struct listener *listener, int fd, bool is_local);
    /* A successor has the socket too, and is serving. */
    void (*succeeded)(struct listener *listener);
    void *context;
};

struct listener {
    struct loop *loop;
    struct address address;
    enum listener_kind kind;
    struct listener_handler handler;
    ev_io socket, hatch, successor; /* a descriptor of -1 is one that is not open */
    int predecessor;
    int spare;   /* held back, so that there is a descriptor with which to turn a client away */
    bool shared; /* another process has, or has had, the socket, so its file must stay */
    struct timer rest;
};

/* Fill in the first four fields before. With `takeover`, a running respan's socket is used if there is one.
 * Fails after appending to `errors`, and must be closed either way. */
bool listener_open(struct listener *listener, unsigned unix_mode, bool takeover, struct buffer *errors);

/* Begins to accept, and tells a predecessor to drain. */
void listener_start(struct listener *listener);

/* May be called twice. */
void listener_close(struct listener *listener);
