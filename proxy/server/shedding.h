/* Keeps all workers' buffers within total_buffer_memory, by closing the heaviest clients. */
#pragma once

#include "server/worker.h"

/* Call now and then: a reply that has arrived gets an owner, though the total does not change. */
void shedding_check(struct worker *worker);

/* Call at the end of each turn. It costs a comparison unless the worker's use has changed a good deal. */
void shedding_watch(struct worker *worker);
