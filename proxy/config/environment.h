/* The environment's layer of the settings: RESPAN_SECTION_NAME sets `name` in [section]. */
#pragma once

#include "config/draft.h"

/* `variables` is a list like `environ`. */
void environment_apply(char *const *variables, struct draft *draft);
