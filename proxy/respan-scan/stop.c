#include "respan-scan/stop.h"

#include "base/bytes.h"
#include "base/clock.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/eventfd.h>

static int wake_fd = -1; /* readable while a stop is requested */
static atomic_bool requested;
static atomic_int caught_signal;

void stop_request(void)
{
    requested = true;
    (void)eventfd_write(wake_fd, 1);
}

void stop_withdraw(void)
{
    requested = false;
    (void)eventfd_read(wake_fd, &(eventfd_t){0});
    if (caught_signal != 0)
        stop_request();
}

static void on_signal(int number)
{
    int saved_errno = errno;
    caught_signal = number;
    stop_request();
    errno = saved_errno;
}

bool stop_watch_signals(void)
{
    wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    struct sigaction catch = {.sa_handler = on_signal};
    struct sigaction hangup;
    if (wake_fd < 0 || signal(SIGPIPE, SIG_IGN) == SIG_ERR || sigaction(SIGHUP, NULL, &hangup) != 0)
        return false;
    bool under_nohup = hangup.sa_handler == SIG_IGN;
    return sigaction(SIGINT, &catch, NULL) == 0 && sigaction(SIGTERM, &catch, NULL) == 0 &&
           (under_nohup || sigaction(SIGHUP, &catch, NULL) == 0);
}

bool stop_is_requested(void)
{
    return requested;
}

int stop_signal(void)
{
    return caught_signal;
}

enum wait_result stop_wait(int fd, short events, int64_t timeout_us)
{
    struct pollfd watched[] = {{.fd = fd, .events = events}, {.fd = wake_fd, .events = POLLIN}};
    int64_t deadline_us = clock_us() + timeout_us;
    for (int64_t left_us = timeout_us; !requested; left_us = deadline_us - clock_us()) {
        if (left_us <= 0)
            return WAIT_TIMED_OUT;
        int left_ms = (int)MIN_OF(left_us / US_PER_MS + 1, INT32_MAX);
        if (poll(watched, COUNT_OF(watched), left_ms) > 0 && watched[0].revents)
            return WAIT_READY;
    }
    return WAIT_STOPPED;
}

bool stop_linger(int fd, short events, int64_t grace_us, int64_t *until_us)
{
    if (*until_us == 0)
        *until_us = clock_us() + grace_us;
    int64_t left_ms = MAX_OF(*until_us - clock_us(), 0) / US_PER_MS;
    return poll(&(struct pollfd){.fd = fd, .events = events}, 1, (int)left_ms) > 0;
}
