/* Says in the debug log why an iteration lists slots again. */
#pragma once

#include "scan/survey.h"

/* Takes what plan_make was given, and what it made. */
void repair_log(const struct survey *base, const struct survey *now, const struct plan *plan);
