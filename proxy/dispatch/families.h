/* Every family of commands. */
#pragma once

#include "catalog/catalog.h"
#include "session/shared_state.h"

/* Their rows, and what serves a command that has none. */
extern const struct catalog_rules families_rules;

/* Call before there is any worker. */
void families_install(struct shared_state *shared);
