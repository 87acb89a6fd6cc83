/* Decides when a worker should pause to collect events. No I/O.
 *
 * Without pipelining, nearly all the cost of a request is in wake-ups and system calls, and a short pause
 * lets one of each serve many requests. It also adds latency, so it is only for a worker that many
 * clients keep very busy with small turns: then they are queueing for the nodes anyway. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct pacer {
    uint32_t window;         /* numbers the current window of observation */
    int64_t window_us;       /* when it began */
    uint32_t reads, clients; /* in it */
    uint32_t turn_reads;
    bool engaged;
};

/* `seen_in` is the client's own, zero at first. */
static inline void pacer_note_read(struct pacer *pacer, uint32_t *seen_in)
{
    pacer->reads++;
    pacer->turn_reads++;
    pacer->clients += *seen_in != pacer->window + 1;
    *seen_in = pacer->window + 1;
}

/* Call at the end of each turn, which began at `now_us`. Returns how long to pause, at most `longest_us`. */
int64_t pacer_end_turn(struct pacer *pacer, int64_t now_us, int64_t longest_us);
