/* Keeps a worker's home node the same as every other's. Which node that is follows from the topology, except
 * that a worker passes over one that it cannot reach. So it tries such a node until it answers, and has its
 * subscribers follow the outcome. */
#pragma once

#include "session/feature.h"

extern struct feature home_feature;
