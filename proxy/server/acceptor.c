#include "server/acceptor.h"

#include "base/log.h"
#include "base/memory.h"
#include "net/socket.h"
#include "server/client.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define REST_US (100 * US_PER_MS)

enum {
    ACCEPTS_PER_TURN = 64, /* the loop's other clients wait meanwhile */
    LAST_ACCEPTS = SOCKET_BACKLOG,
};

struct acceptor {
    struct acceptor_plan plan;
    ev_io readable;
    struct task accept;
    struct timer rest;
    int spare; /* held back, so that there is a descriptor with which to turn a client away; or -1 */
    int64_t keepalive_us;
    bool passes_tuning_on;
};

static void close_descriptor(int *fd)
{
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

static void keep_spare(struct acceptor *acceptor)
{
    if (acceptor->spare < 0)
        acceptor->spare = fcntl(acceptor->plan.socket, F_DUPFD_CLOEXEC, 0);
}

static void watch(struct timer *timer)
{
    struct acceptor *acceptor = CONTAINER_OF(timer, struct acceptor, rest);
    keep_spare(acceptor);
    ev_io_start(acceptor->plan.loop->ev, &acceptor->readable);
}

/* A connection that cannot be accepted keeps its socket readable, which would spin the loop. */
static void rest(struct acceptor *acceptor)
{
    ev_io_stop(acceptor->plan.loop->ev, &acceptor->readable);
    timer_start(acceptor->plan.loop, &acceptor->rest, REST_US, watch);
}

static bool turn_away(struct acceptor *acceptor)
{
    close_descriptor(&acceptor->spare);
    int fd = accept4(acceptor->plan.socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    bool served = fd >= 0 || errno == EAGAIN;
    if (fd >= 0 && acceptor->plan.speaks_resp)
        (void)send(fd, ERROR_MAX_CLIENTS.data, ERROR_MAX_CLIENTS.length, MSG_NOSIGNAL);
    close_descriptor(&fd);
    keep_spare(acceptor);
    return served;
}

static bool is_loopback(const union ip_address *peer)
{
    if (peer->any.sa_family == AF_INET)
        return ntohl(peer->v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    return peer->any.sa_family == AF_INET6 && IN6_IS_ADDR_LOOPBACK(&peer->v6.sin6_addr);
}

/* A connection has the options that the listening socket had when it arrived. Those that were waiting before
 * a change are tuned singly, up to the first that has no need of it. */
static void tune_connection(struct acceptor *acceptor, int fd)
{
    if (acceptor->passes_tuning_on || acceptor->plan.is_unix)
        return;
    acceptor->passes_tuning_on = socket_is_tuned(fd, acceptor->keepalive_us);
    if (!acceptor->passes_tuning_on)
        socket_tune(fd, acceptor->keepalive_us);
}

static void accept_up_to(struct acceptor *acceptor, int most)
{
    const struct acceptor_plan *plan = &acceptor->plan;
    for (int i = 0; i < most; i++) {
        union ip_address peer;
        memset(&peer, 0, sizeof peer);
        socklen_t length = sizeof peer;
        int fd = accept4(plan->socket, &peer.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            tune_connection(acceptor, fd);
            plan->accepted(plan->context, fd, plan->is_unix || is_loopback(&peer));
        } else if (errno == EAGAIN) {
            return;
        } else if (errno != ECONNABORTED && errno != EINTR) {
            bool out_of_files = errno == EMFILE || errno == ENFILE;
            log_warning("cannot accept a client: %s", strerror(errno));
            if (!out_of_files || !turn_away(acceptor))
                rest(acceptor);
            return;
        }
    }
    plan->loop->more_waits = true;
}

static void accept_some(struct task *task)
{
    accept_up_to(CONTAINER_OF(task, struct acceptor, accept), ACCEPTS_PER_TURN);
}

/* It waits for the rest of the turn, which may bring new settings, or the news that a client has left. */
static void on_readable(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)events;
    struct acceptor *acceptor = CONTAINER_OF(watcher, struct acceptor, readable);
    loop_defer(acceptor->plan.loop, &acceptor->accept);
}

/* Letters from the main thread */

static void run_on_loop(const struct acceptor *acceptor, void (*run)(void *context), void *context)
{
    if (acceptor->plan.loop == acceptor->plan.main_loop)
        run(context);
    else
        loop_post(acceptor->plan.loop, run, context);
}

struct tuning {
    struct acceptor *acceptor;
    int64_t keepalive_us;
};

static void take_tuning(void *context)
{
    struct tuning *tuning = context;
    struct acceptor *acceptor = tuning->acceptor;
    acceptor->keepalive_us = tuning->keepalive_us;
    acceptor->passes_tuning_on = false;
    if (!acceptor->plan.is_unix)
        socket_tune(acceptor->plan.socket, acceptor->keepalive_us);
    free(tuning);
}

void acceptor_tune(struct acceptor *acceptor, int64_t keepalive_us)
{
    struct tuning *tuning = memory_new(sizeof *tuning);
    *tuning = (struct tuning){acceptor, keepalive_us};
    run_on_loop(acceptor, take_tuning, tuning);
}

static void begin(void *context)
{
    watch(&((struct acceptor *)context)->rest);
}

struct acceptor *acceptor_start(const struct acceptor_plan *plan, int64_t keepalive_us)
{
    struct acceptor *acceptor = memory_new(sizeof *acceptor);
    *acceptor = (struct acceptor){.plan = *plan, .accept.run = accept_some, .spare = -1};
    ev_io_init(&acceptor->readable, on_readable, plan->socket, EV_READ);
    acceptor_tune(acceptor, keepalive_us);
    run_on_loop(acceptor, begin, acceptor);
    return acceptor;
}

static void end(void *context)
{
    struct acceptor *acceptor = context;
    task_cancel(&acceptor->accept);
    timer_stop(acceptor->plan.loop, &acceptor->rest);
    ev_io_stop(acceptor->plan.loop->ev, &acceptor->readable);
    close(acceptor->plan.socket);
    close_descriptor(&acceptor->spare);
    free(acceptor);
}

static void accept_last_and_end(void *context)
{
    accept_up_to(context, LAST_ACCEPTS);
    end(context);
}

void acceptor_stop(struct acceptor *acceptor, bool takes_waiting)
{
    run_on_loop(acceptor, takes_waiting ? accept_last_and_end : end, acceptor);
}
