/* Socket addresses, options and listening sockets. Every socket is non-blocking and closed on exec. */
#pragma once

#include "base/buffer.h"
#include "net/address.h"

#include <netinet/in.h>
#include <sys/socket.h>

enum {
    MAX_IP_ADDRESSES = 8,
    SOCKET_BACKLOG = 16384, /* the kernel lowers it to net.core.somaxconn */
};

union ip_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

struct ip_addresses {
    union ip_address items[MAX_IP_ADDRESSES];
    size_t count;
    const char *failure; /* static; set if there are none */
};

/* Blocks, unless `numeric_only`. */
void socket_resolve(const struct address *address, bool numeric_only, struct ip_addresses *out);

/* Starts to connect. Returns -1 with errno set if that fails at once. */
int socket_connect(const union ip_address *address);

/* Returns -1 after appending a line to `errors`, and with errno set. A Unix socket that nobody listens on is
 * replaced. */
int socket_listen(const struct address *address, unsigned unix_mode, struct buffer *errors);

/* No delay, and keepalive unless `keepalive_us` is 0. */
void socket_tune(int fd, int64_t keepalive_us);
bool socket_is_tuned(int fd, int64_t keepalive_us);

/* The address of the far end, or of ours. For a Unix socket both are its path. */
void socket_address(int fd, bool far_end, struct address *out);

/* Whether the peer has stopped sending, even if not all that it sent has been read. */
bool socket_peer_has_finished(int fd);

/* Whether the connection is over in both directions, as after a reset. */
bool socket_is_dead(int fd);

/* How many of the bytes written the peer's kernel has yet to acknowledge. */
size_t socket_unacknowledged(int fd);
