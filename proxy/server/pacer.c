#include "server/pacer.h"

#include "base/bytes.h"

enum {
    LEAST_CLIENTS = 12,
    LEAST_IN_FLIGHT = 6,
    LEAST_BUSY_PERCENT = 15,
    PAUSES_PER_LATENCY = 2, /* so that a pause shrinks on fast hardware, and with the load */
    /* Of batch_wait. A request meets one pause on its way in and one on its way out, and each ends late. */
    LONGEST_PAUSE_PERCENT = 40,
};

int64_t pacer_assess(struct pacer *pacer, struct workload total, int64_t batch_wait_us)
{
    int64_t elapsed_us = total.time_us - pacer->at_start.time_us;
    int64_t waited_us = (int64_t)(total.waited_us - pacer->at_start.waited_us);
    int64_t requests = (int64_t)(total.answered - pacer->at_start.answered);
    int64_t in_flight = waited_us / elapsed_us; /* on average, by Little's law */
    int64_t busy_percent = (total.cpu_us - pacer->at_start.cpu_us) * 100 / elapsed_us;
    bool loaded =
        pacer->clients >= LEAST_CLIENTS && in_flight >= LEAST_IN_FLIGHT && busy_percent >= LEAST_BUSY_PERCENT;
    *pacer = (struct pacer){.window = pacer->window + 1, .at_start = total};
    if (!loaded || requests == 0)
        return 0;
    return MIN_OF(waited_us / requests / PAUSES_PER_LATENCY, batch_wait_us * LONGEST_PAUSE_PERCENT / 100);
}
