/* Decides when a worker should trade a little latency for fewer system calls. No I/O.
 *
 * Nearly all the cost of a request is in wake-ups and system calls. A short pause after each turn lets one of
 * each serve many requests. That is only for a worker that many clients keep busy at once: their requests are
 * queueing at the nodes anyway. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    PACER_WINDOW_US = 8000
};

/* A worker's running totals. */
struct workload {
    int64_t time_us, cpu_us;
    uint64_t answered, waited_us; /* requests, and their latencies */
};

struct pacer {
    uint32_t window;  /* numbers the current window of observation */
    uint32_t clients; /* that have sent something in it */
    struct workload at_start;
};

/* `seen_in` is the client's own, zero at first. */
static inline void pacer_note_client(struct pacer *pacer, uint32_t *seen_in)
{
    pacer->clients += *seen_in != pacer->window + 1;
    *seen_in = pacer->window + 1;
}

static inline bool pacer_is_due(const struct pacer *pacer, int64_t now_us)
{
    return now_us - pacer->at_start.time_us >= PACER_WINDOW_US;
}

/* Ends a window that is due. Returns the pause that it calls for, which is 0 at light load. The pauses that
 * one request meets add up to no more than `batch_wait_us`. */
int64_t pacer_assess(struct pacer *pacer, struct workload total, int64_t batch_wait_us);
