/* Decides when a worker should trade a little latency for fewer system calls. No I/O.
 *
 * Nearly all the cost of a request is in wake-ups and system calls. A short pause after each turn lets one of
 * each serve many requests. That is only for a worker that many clients keep busy at once: their requests are
 * queueing at the nodes anyway.
 *
 * The best moment is when the nodes have caught up, as then only new requests wait. A worker that has such
 * moments pauses at no other. One whose nodes always owe it replies pauses after every turn. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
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
    int64_t caught_up_pause_us, pause_us; /* both 0 at light load */
    int64_t caught_up_us;                 /* when no request was last waiting */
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

/* Ends a window that is due, and sets the pauses that it calls for. */
void pacer_assess(struct pacer *pacer, struct workload total, int64_t longest_pause_us);

/* The pause after a turn that has left `awaited` requests waiting, blocked ones aside. */
int64_t pacer_pause(struct pacer *pacer, size_t awaited, int64_t now_us);
