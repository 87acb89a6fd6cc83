/* Finds the cluster from the seeds, and each node at an address that works. Reports on every seed and node.
 */
#pragma once

#include "doctor/exam.h"

/* Fills in `exam`, which then points to what `visits` owns. Takes up to three rounds of visits. */
void discovery_run(struct exam *exam, struct visits *visits);
