#include "server/listener.h"

#include "base/log.h"
#include "net/socket.h"
#include "server/client.h"
#include "server/handover.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define REST_US (100 * US_PER_MS)

enum {
    ACCEPTS_PER_TURN = 256
};

static void close_watcher(struct listener *listener, ev_io *watcher)
{
    ev_io_stop(listener->loop->ev, watcher);
    if (watcher->fd >= 0)
        close(watcher->fd);
    ev_io_set(watcher, -1, EV_READ);
}

static void close_descriptor(int *fd)
{
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

static void resume(struct timer *timer)
{
    struct listener *listener = CONTAINER_OF(timer, struct listener, rest);
    if (listener->spare < 0)
        listener->spare = fcntl(listener->socket.fd, F_DUPFD_CLOEXEC, 0);
    ev_io_start(listener->loop->ev, &listener->socket);
    if (listener->hatch.fd >= 0)
        ev_io_start(listener->loop->ev, &listener->hatch);
}

/* A connection that cannot be accepted keeps its socket readable, which would spin the loop. */
static void rest(struct listener *listener, ev_io *watcher)
{
    ev_io_stop(listener->loop->ev, watcher);
    timer_start(listener->loop, &listener->rest, REST_US, resume);
}

static bool turn_away(struct listener *listener)
{
    close_descriptor(&listener->spare);
    int fd = accept4(listener->socket.fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    bool served = fd >= 0 || errno == EAGAIN;
    if (fd >= 0 && listener->kind == LISTENER_PLAIN)
        (void)send(fd, ERROR_MAX_CLIENTS.data, ERROR_MAX_CLIENTS.length, MSG_NOSIGNAL);
    close_descriptor(&fd);
    listener->spare = fcntl(listener->socket.fd, F_DUPFD_CLOEXEC, 0);
    return served;
}

static bool is_loopback(const union ip_address *peer)
{
    if (peer->any.sa_family == AF_INET)
        return ntohl(peer->v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    return peer->any.sa_family == AF_INET6 && IN6_IS_ADDR_LOOPBACK(&peer->v6.sin6_addr);
}

static void on_connection(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)events;
    struct listener *listener = CONTAINER_OF(watcher, struct listener, socket);
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        union ip_address peer;
        memset(&peer, 0, sizeof peer);
        socklen_t length = sizeof peer;
        int fd = accept4(watcher->fd, &peer.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            listener->handler.accepted(listener, fd,
                                       address_is_unix(&listener->address) || is_loopback(&peer));
        } else if (errno == EAGAIN) {
            return;
        } else if (errno != ECONNABORTED && errno != EINTR) {
            bool out_of_files = errno == EMFILE || errno == ENFILE;
            log_warning("cannot accept a client: %s", strerror(errno));
            if (!out_of_files || !turn_away(listener))
                rest(listener, watcher);
            return;
        }
    }
}

static void on_successor(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)events;
    struct listener *listener = CONTAINER_OF(watcher, struct listener, successor);
    listener->shared = handover_is_complete(watcher->fd);
    close_watcher(listener, watcher);
    if (listener->shared)
        listener->handler.succeeded(listener);
    else
        log_warning("the process that was to take over has gone; this one carries on");
}

static void on_hatch(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)events;
    struct listener *listener = CONTAINER_OF(watcher, struct listener, hatch);
    int line = handover_give(watcher->fd, listener->socket.fd);
    if (line < 0) {
        rest(listener, watcher);
        return;
    }
    close_watcher(listener, &listener->successor);
    ev_io_set(&listener->successor, line, EV_READ);
    ev_io_start(ev, &listener->successor);
    listener->shared = true;
}

bool listener_open(struct listener *listener, unsigned unix_mode, bool takeover, struct buffer *errors)
{
    int socket = -1;
    int hatch = -1;
    size_t errors_before = errors->length;
    listener->spare = -1;
    listener->predecessor = takeover ? handover_take(&listener->address, &socket, &hatch, errors) : -1;
    listener->shared = listener->predecessor >= 0;
    if (socket < 0 && errors->length == errors_before) {
        socket = socket_listen(&listener->address, unix_mode, errors);
        hatch = socket >= 0 ? handover_open_hatch(&listener->address) : -1;
    }
    char text[ADDRESS_TEXT_SIZE];
    if (socket >= 0 && hatch < 0)
        log_warning("--takeover will not work for %s: %s", address_format(&listener->address, text),
                    strerror(errno));
    ev_io_init(&listener->socket, on_connection, socket, EV_READ);
    ev_io_init(&listener->hatch, on_hatch, hatch, EV_READ);
    ev_io_init(&listener->successor, on_successor, -1, EV_READ);
    return socket >= 0;
}

void listener_start(struct listener *listener)
{
    static const char *const purposes[] = {"", " with TLS", " for metrics"};
    char text[ADDRESS_TEXT_SIZE];
    resume(&listener->rest);
    log_info("listening on %s%s%s", address_format(&listener->address, text), purposes[listener->kind],
             listener->predecessor >= 0 ? ", taken over" : "");
    if (listener->predecessor >= 0)
        handover_complete(listener->predecessor);
    listener->predecessor = -1;
    listener->shared = false;
}

void listener_close(struct listener *listener)
{
    if (listener->socket.fd >= 0 && address_is_unix(&listener->address) && !listener->shared)
        unlink(listener->address.host);
    timer_stop(listener->loop, &listener->rest);
    close_watcher(listener, &listener->socket);
    close_watcher(listener, &listener->hatch);
    close_watcher(listener, &listener->successor);
    close_descriptor(&listener->predecessor);
    close_descriptor(&listener->spare);
}
