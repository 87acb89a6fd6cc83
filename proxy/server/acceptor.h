/* Accepts the connections of one listening socket, on the loop that is to serve them.
 * Every function here is for the main thread, and takes effect in the order of that loop's letters. */
#pragma once

#include "base/loop.h"

struct acceptor;

struct acceptor_plan {
    struct loop *main_loop, *loop; /* they may be the same */
    int socket;
    bool is_unix;
    bool speaks_resp; /* so that a client for which there is no descriptor can be told */
    /* Runs on `loop`, and takes `fd`. `is_local` says whether the peer is on this machine. */
    void (*accepted)(void *context, int fd, bool is_local);
    void *context;
};

/* Takes the socket. Connections come tuned, as by socket_tune. */
struct acceptor *acceptor_start(const struct acceptor_plan *plan, int64_t keepalive_us);

void acceptor_tune(struct acceptor *acceptor, int64_t keepalive_us);

/* Closes the socket and frees the acceptor. Connections that are waiting are accepted first if
 * `takes_waiting`; otherwise they are reset, unless another process has the socket. */
void acceptor_stop(struct acceptor *acceptor, bool takes_waiting);
