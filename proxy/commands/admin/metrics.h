/* Every worker's counters, added up and written in Prometheus's text format. No label holds
 * a client's text. */
#pragma once

#include "session/shared_state.h"

/* A tour that gathers them. The caller sets `finish`, where it calls metrics_write, and starts it. */
struct tour *metrics_tour_new(void);

/* Call exactly once. Without `comments`, the HELP and TYPE lines are left out. */
void metrics_write(struct tour *tour, bool comments, struct buffer *out);
