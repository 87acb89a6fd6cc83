/* Tells the log how one topology differs from the one before. */
#pragma once

#include "cluster/topology.h"

/* `before` is NULL for the first. */
void topology_log_changes(const struct topology *before, const struct topology *after);
