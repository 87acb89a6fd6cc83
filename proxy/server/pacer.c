#include "server/pacer.h"

enum {
    WINDOW_US = 4000,
    LEAST_CLIENTS = 16,
    LEAST_READS_PER_MS = 20,
    FULL_TURN_READS = 48, /* a turn that is already this large gains nothing */
};

int64_t pacer_end_turn(struct pacer *pacer, int64_t now_us, int64_t longest_us)
{
    int64_t elapsed_us = now_us - pacer->window_us;
    bool full = pacer->turn_reads >= FULL_TURN_READS;
    pacer->turn_reads = 0;
    if (elapsed_us >= WINDOW_US) {
        bool engaged =
            pacer->clients >= LEAST_CLIENTS && pacer->reads >= elapsed_us * LEAST_READS_PER_MS / 1000;
        *pacer = (struct pacer){.window = pacer->window + 1, .window_us = now_us, .engaged = engaged};
    }
    return pacer->engaged && !full ? longest_us : 0;
}
