/* Which node answers at each seed. A node whose announced address cannot be reached is used at its seed, as
 * when the seeds are the ports that Docker has published. No I/O. */
#pragma once

#include "cluster/router.h"

struct seeds {
    struct endpoint known[CONFIG_MAX_SEEDS]; /* in the order of the option, as it was when each answered */
    int64_t asked_us[CONFIG_MAX_SEEDS];
};

/* Nothing is noted for an address that is no seed. */
void seeds_note(struct seeds *seeds, const struct config *config, const struct address *address,
                const char id[NODE_ID_SIZE]);

/* Whether it is time to ask who answers at the seed with that index, which the caller then does. The router
 * must have a topology. It `is_doubted` if a worker has asked for it anew, as one that misses a node does. */
bool seeds_is_due(struct seeds *seeds, const struct router *router, size_t index, bool is_doubted);

/* Gives each node of a view its seed, before the view is shared. */
void seeds_mark(const struct seeds *seeds, const struct config *config, struct topology *view);
