/* Set algebra across slots: each slot's node does what it can, and the proxy combines the results. */
#pragma once

#include "session/gather.h"

handler sets_intersect, sets_unite, sets_subtract, sets_count_intersection;
