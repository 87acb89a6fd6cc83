/* Set algebra on the parts' replies, each of which lists a member once. */
#pragma once

#include "session/gather.h"

merger merge_union, merge_intersection;
merger merge_difference; /* the first part without the others */

/* No part may have failed. */
size_t merge_count_intersection(struct gather *gather);
