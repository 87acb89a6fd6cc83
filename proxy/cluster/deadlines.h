/* The deadlines of links and their calls. One timer walks the links while any is waiting, which is far
 * cheaper than a timer for each call. */
#pragma once

#include "cluster/router.h"

/* Does nothing if the timer is running. It stops by itself. */
void deadlines_watch(struct router *router);
