/* Keeps all workers' buffers within total_buffer_memory, by closing the heaviest clients of the worker that
 * holds most. */
#pragma once

#include "server/worker.h"

/* Call at the end of each turn. It costs a comparison unless the worker's use has changed a good deal. */
void shedding_watch(struct worker *worker);
