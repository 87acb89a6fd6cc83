#include "server/pacer.h"

enum {
    WINDOW_US = 4000,
    LEAST_CLIENTS = 12,
    LEAST_IN_FLIGHT = 8,
    LEAST_READS_PER_MS = 4,
};

void pacer_end_turn(struct pacer *pacer, int64_t now_us, uint64_t waited_us)
{
    int64_t elapsed_us = now_us - pacer->window_us;
    if (elapsed_us < WINDOW_US)
        return;
    uint64_t in_flight =
        (waited_us - pacer->waited_us) / (uint64_t)elapsed_us; /* on average, by Little's law */
    bool engaged = pacer->clients >= LEAST_CLIENTS && in_flight >= LEAST_IN_FLIGHT &&
                   pacer->reads >= elapsed_us * LEAST_READS_PER_MS / 1000;
    *pacer = (struct pacer){
        .window = pacer->window + 1, .window_us = now_us, .waited_us = waited_us, .engaged = engaged};
}
