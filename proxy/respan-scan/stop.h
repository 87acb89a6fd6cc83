/* Ending a run early. Every thread waits through this module, so a signal or a failure wakes them all. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum wait_result {
    WAIT_READY,
    WAIT_TIMED_OUT,
    WAIT_STOPPED
};

/* From now on SIGINT, SIGTERM and SIGHUP request a stop. Fails with errno set. */
bool stop_watch_signals(void);

void stop_request(void);
bool stop_is_requested(void);

/* Once the other threads have ended: waiting is as before, unless a signal has come. */
void stop_withdraw(void);

/* The signal that requested the stop, or 0. */
int stop_signal(void);

/* Waits for poll(2) `events` on `fd`; with an `fd` of -1 it only sleeps. */
enum wait_result stop_wait(int fd, short events, int64_t timeout_us);

/* After a stop, waits for what is worth finishing. All calls with one `until_us`, which begins as 0, wait
 * `grace_us` together. Returns whether `fd` is ready. */
bool stop_linger(int fd, short events, int64_t grace_us, int64_t *until_us);
