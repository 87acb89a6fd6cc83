#include "server/linger.h"

#include "base/memory.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

struct lingerer {
    struct list in_all;
    struct lingerers *lingerers;
    ev_io readable;
    struct timer deadline;
};

void linger_init(struct lingerers *lingerers, struct loop *loop, size_t most)
{
    *lingerers = (struct lingerers){.loop = loop, .most = most};
    list_init(&lingerers->all);
}

static void finish(struct lingerer *lingerer)
{
    ev_io_stop(lingerer->lingerers->loop->ev, &lingerer->readable);
    timer_stop(lingerer->lingerers->loop, &lingerer->deadline);
    close(lingerer->readable.fd);
    list_remove(&lingerer->in_all);
    lingerer->lingerers->count--;
    free(lingerer);
}

/* Returns whether more may come. */
static bool discard_input(int fd)
{
    char waste[1 << 16];
    ssize_t count = recv(fd, waste, sizeof waste, 0);
    return count > 0 || (count < 0 && (errno == EAGAIN || errno == EINTR));
}

static void on_readable(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)events;
    if (!discard_input(watcher->fd))
        finish(CONTAINER_OF(watcher, struct lingerer, readable));
}

static void on_deadline(struct timer *timer)
{
    finish(CONTAINER_OF(timer, struct lingerer, deadline));
}

void linger_start(struct lingerers *lingerers, int fd, int64_t longest_us)
{
    if (shutdown(fd, SHUT_WR) != 0 || !discard_input(fd) || lingerers->count >= lingerers->most) {
        close(fd);
        return;
    }
    struct lingerer *lingerer = memory_new(sizeof *lingerer);
    lingerer->lingerers = lingerers;
    lingerers->count++;
    list_append(&lingerers->all, &lingerer->in_all);
    ev_io_init(&lingerer->readable, on_readable, fd, EV_READ);
    ev_io_start(lingerers->loop->ev, &lingerer->readable);
    timer_start(lingerers->loop, &lingerer->deadline, longest_us, on_deadline);
}

void linger_close_all(struct lingerers *lingerers)
{
    list_each(item, &lingerers->all)
        finish(CONTAINER_OF(item, struct lingerer, in_all));
}
