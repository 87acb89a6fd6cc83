#include "server/pacer.h"

#include "base/bytes.h"

enum {
    LEAST_CLIENTS = 12,
    LEAST_IN_FLIGHT = 6,
    LEAST_BUSY_PERCENT = 15,
    CATCH_UP_US = 3000, /* how long the nodes may take to catch up */
};

void pacer_assess(struct pacer *pacer, struct workload total, int64_t longest_pause_us)
{
    int64_t elapsed_us = total.time_us - pacer->at_start.time_us;
    int64_t waited_us = (int64_t)(total.waited_us - pacer->at_start.waited_us);
    int64_t requests = (int64_t)(total.answered - pacer->at_start.answered);
    int64_t in_flight = waited_us / elapsed_us; /* on average, by Little's law */
    int64_t busy_percent = (total.cpu_us - pacer->at_start.cpu_us) * 100 / elapsed_us;
    bool loaded =
        pacer->clients >= LEAST_CLIENTS && in_flight >= LEAST_IN_FLIGHT && busy_percent >= LEAST_BUSY_PERCENT;
    *pacer =
        (struct pacer){.window = pacer->window + 1, .at_start = total, .caught_up_us = pacer->caught_up_us};
    if (!loaded || requests == 0)
        return;
    /* Pauses shrink on fast hardware, and with the load. A request meets the second kind twice. */
    int64_t latency_us = waited_us / requests;
    pacer->caught_up_pause_us = MIN_OF(latency_us, longest_pause_us);
    pacer->pause_us = MIN_OF(latency_us / 2, longest_pause_us);
}

int64_t pacer_pause(struct pacer *pacer, size_t awaited, int64_t now_us)
{
    if (awaited > 0)
        return now_us - pacer->caught_up_us < CATCH_UP_US ? 0 : pacer->pause_us;
    pacer->caught_up_us = now_us;
    return pacer->caught_up_pause_us;
}
