/* What must hold between options, once every layer is in. No I/O. */
#pragma once

#include "config/draft.h"

/* Settles the options that depend on others, and reports those that contradict each other. */
void rules_apply(struct draft *draft);
