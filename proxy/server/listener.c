#include "server/listener.h"

#include "base/log.h"
#include "net/socket.h"
#include "server/handover.h"

#include <errno.h>
#include <signal.h>
#include <unistd.h>

#define REST_US (100 * US_PER_MS)
#define RETRY_US (10 * US_PER_MS)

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

static void watch_hatch(struct timer *timer)
{
    struct listener *listener = CONTAINER_OF(timer, struct listener, rest);
    if (listener->hatch.fd >= 0)
        ev_io_start(listener->loop->ev, &listener->hatch);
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
    int line = handover_give(watcher->fd, listener->socket);
    if (line < 0) {
        ev_io_stop(ev, watcher); /* it may stay readable, which would spin the loop */
        timer_start(listener->loop, &listener->rest, REST_US, watch_hatch);
        return;
    }
    close_watcher(listener, &listener->successor);
    ev_io_set(&listener->successor, line, EV_READ);
    ev_io_start(ev, &listener->successor);
    listener->shared = true;
}

/* Returns false if it failed because another process holds the address. */
static bool try_to_open(struct listener *listener, unsigned unix_mode, bool takeover, int *hatch,
                        struct buffer *errors)
{
    const struct address *address = &listener->address;
    size_t errors_before = errors->length;
    listener->predecessor = takeover ? handover_take(address, &listener->socket, hatch, errors) : -1;
    if (listener->socket >= 0 || errors->length > errors_before)
        return listener->socket >= 0;
    listener->socket = socket_listen(address, unix_mode, errors);
    if (listener->socket < 0)
        return errno != EADDRINUSE;
    *hatch = handover_open_hatch(address);
    char text[ADDRESS_TEXT_SIZE];
    if (*hatch < 0)
        log_warning("--takeover will not work for %s: %s", address_format(address, text), strerror(errno));
    return true;
}

/* Signals are blocked, and nothing reads them yet. */
static bool is_told_to_stop(void)
{
    sigset_t pending;
    return sigpending(&pending) == 0 && (sigismember(&pending, SIGINT) || sigismember(&pending, SIGTERM));
}

bool listener_open(struct listener *listener, unsigned unix_mode, bool takeover, struct buffer *errors)
{
    int hatch = -1;
    size_t errors_before = errors->length;
    int64_t deadline_us = clock_us() + (takeover ? HANDOVER_PATIENCE_S * US_PER_S : 0);
    listener->socket = -1;
    /* A process that is told to stop closes its hatch, even on a successor, and its socket a little later. */
    while (!try_to_open(listener, unix_mode, takeover, &hatch, errors) && clock_us() < deadline_us &&
           !is_told_to_stop()) {
        errors->length = errors_before;
        usleep(RETRY_US);
    }
    listener->shared = listener->predecessor >= 0;
    ev_io_init(&listener->hatch, on_hatch, hatch, EV_READ);
    ev_io_init(&listener->successor, on_successor, -1, EV_READ);
    return listener->socket >= 0;
}

void listener_start(struct listener *listener, struct loop *accepting_loop, int64_t keepalive_us)
{
    static const char *const purposes[] = {"", " with TLS", " for metrics"};
    char text[ADDRESS_TEXT_SIZE];
    struct acceptor_plan plan = {
        .main_loop = listener->loop,
        .loop = accepting_loop,
        .socket = listener->socket,
        .is_unix = address_is_unix(&listener->address),
        .speaks_resp = listener->kind == LISTENER_PLAIN,
        .accepted = listener->handler.accepted,
        .context = listener->handler.context,
    };
    listener->acceptor = acceptor_start(&plan, keepalive_us);
    watch_hatch(&listener->rest);
    log_info("listening on %s%s%s", address_format(&listener->address, text), purposes[listener->kind],
             listener->predecessor >= 0 ? ", taken over" : "");
    if (listener->predecessor >= 0)
        handover_complete(listener->predecessor);
    listener->predecessor = -1;
    listener->shared = false;
}

void listener_close(struct listener *listener)
{
    if (listener->socket >= 0 && address_is_unix(&listener->address) && !listener->shared)
        unlink(listener->address.host);
    timer_stop(listener->loop, &listener->rest);
    if (listener->acceptor) {
        acceptor_stop(listener->acceptor, !listener->shared && listener->kind != LISTENER_METRICS);
        listener->acceptor = NULL;
        listener->socket = -1;
    }
    close_descriptor(&listener->socket);
    close_watcher(listener, &listener->hatch);
    close_watcher(listener, &listener->successor);
    close_descriptor(&listener->predecessor);
}
