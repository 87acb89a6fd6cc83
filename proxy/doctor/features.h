/* What clients will find through the proxy: whether they must sign in, whether SCAN works, and which
 * databases there are. No I/O. */
#pragma once

#include "doctor/exam.h"

/* `exam` must have a node that answered. Sets its `has_databases`. */
void features_check(struct exam *exam);
