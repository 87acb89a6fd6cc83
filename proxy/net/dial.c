#include "net/dial.h"

#include "base/memory.h"
#include "net/resolver.h"

#include <errno.h>
#include <unistd.h>

struct dial {
    struct loop *loop;
    struct lookup *lookup;
    struct ip_addresses found;
    size_t first, tried;
    struct task begin;
    ev_io connected;
    dial_done *done;
    void *context;
};

static void finish(struct dial *dial, int fd)
{
    dial->done(dial->context, fd, dial->found.failure);
    free(dial);
}

static void try_next(struct dial *dial)
{
    while (dial->tried < dial->found.count) {
        int fd = socket_connect(&dial->found.items[(dial->first + dial->tried++) % dial->found.count]);
        if (fd >= 0) {
            ev_io_set(&dial->connected, fd, EV_WRITE);
            ev_io_start(dial->loop->ev, &dial->connected);
            return;
        }
        dial->found.failure = strerror(errno);
    }
    finish(dial, -1);
}

static void on_connected(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)events;
    struct dial *dial = CONTAINER_OF(watcher, struct dial, connected);
    ev_io_stop(ev, watcher);
    int cause = 0;
    socklen_t length = sizeof cause;
    if (getsockopt(watcher->fd, SOL_SOCKET, SO_ERROR, &cause, &length) == 0 && cause == 0) {
        finish(dial, watcher->fd);
        return;
    }
    dial->found.failure = strerror(cause ? cause : errno);
    close(watcher->fd);
    try_next(dial);
}

static void on_resolved(void *context, const struct ip_addresses *found)
{
    struct dial *dial = context;
    dial->lookup = NULL;
    dial->found = *found;
    try_next(dial);
}

static void begin(struct task *task)
{
    try_next(CONTAINER_OF(task, struct dial, begin));
}

struct dial *dial_start(struct loop *loop, const struct address *address, unsigned attempt, dial_done *done,
                        void *context)
{
    struct dial *dial = memory_new(sizeof *dial);
    *dial =
        (struct dial){.loop = loop, .first = attempt, .begin.run = begin, .done = done, .context = context};
    ev_init(&dial->connected, on_connected);
    socket_resolve(address, true, &dial->found);
    if (dial->found.count > 0)
        loop_defer(loop, &dial->begin);
    else
        dial->lookup = lookup_start(loop, address, on_resolved, dial);
    return dial;
}

void dial_cancel(struct dial *dial)
{
    if (dial->lookup)
        lookup_cancel(dial->lookup);
    task_cancel(&dial->begin);
    if (ev_is_active(&dial->connected)) {
        ev_io_stop(dial->loop->ev, &dial->connected);
        close(dial->connected.fd);
    }
    free(dial);
}
