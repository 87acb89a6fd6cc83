/* Brings a router's nodes, slots and links into line with a topology. */
#pragma once

#include "cluster/router.h"

/* Undoes what redirects have changed. Calls on a link that it closes are parked. */
void reconcile_router(struct router *router, const struct topology *topology);
