/* What a name that is not in the option table was probably meant to be. */
#pragma once

#include "config/option.h"

/* Looks in every section, and prefers `section`, which may be NULL. Returns NULL if nothing is close. */
const struct option *suggest_option(const char *section, struct bytes name);

/* NULL if nothing is close. */
const char *suggest_section(struct bytes name);
