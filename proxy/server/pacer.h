/* Decides when a worker should trade a little latency for fewer system calls. No I/O.
 *
 * Nearly all the cost of a request is in wake-ups and system calls. A short pause after each turn lets one of
 * each serve many requests, and so does holding a pipeline's first replies until its last. Both are only for
 * a worker that many clients keep busy at once: their requests are queueing at the nodes anyway. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct pacer {
    uint32_t window;   /* numbers the current window of observation */
    int64_t window_us; /* when it began */
    uint32_t reads, clients;
    uint64_t waited_us, answered; /* the worker's totals when it began */
    int64_t pause_us;             /* what the last window called for; 0 at light load */
};

/* `seen_in` is the client's own, zero at first. */
static inline void pacer_note_read(struct pacer *pacer, uint32_t *seen_in)
{
    pacer->reads++;
    pacer->clients += *seen_in != pacer->window + 1;
    *seen_in = pacer->window + 1;
}

/* Call at the end of each turn, with when it began, and the number and total latency of requests so far. */
void pacer_end_turn(struct pacer *pacer, int64_t now_us, uint64_t answered, uint64_t waited_us);
