#include "server/pacer.h"

enum {
    WINDOW_US = 4000,
    LEAST_CLIENTS = 12,
    LEAST_IN_FLIGHT = 6,
    LEAST_READS_PER_MS = 4,
    PAUSES_PER_LATENCY = 2, /* so that a pause shrinks on fast hardware, and with the load */
};

void pacer_end_turn(struct pacer *pacer, int64_t now_us, uint64_t answered, uint64_t waited_us)
{
    int64_t elapsed_us = now_us - pacer->window_us;
    if (elapsed_us < WINDOW_US)
        return;
    int64_t total_us = (int64_t)(waited_us - pacer->waited_us);
    int64_t requests = (int64_t)(answered - pacer->answered);
    int64_t in_flight = total_us / elapsed_us; /* on average, by Little's law */
    bool busy = pacer->clients >= LEAST_CLIENTS && in_flight >= LEAST_IN_FLIGHT && requests > 0 &&
                pacer->reads >= elapsed_us * LEAST_READS_PER_MS / 1000;
    *pacer = (struct pacer){
        .window = pacer->window + 1,
        .window_us = now_us,
        .waited_us = waited_us,
        .answered = answered,
        .pause_us = busy ? total_us / requests / PAUSES_PER_LATENCY : 0,
    };
}
