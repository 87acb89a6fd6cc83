/* Every definition that a command has had. Catalogs come and go, but a queued or blocked request may point to
 * its command for ever, so each distinct definition is stored once and then stays. One thread adds to it, and
 * any may read what a catalog names. No I/O. */
#pragma once

#include "catalog/catalog.h"

enum {
    MAX_DEFINITIONS = 8 * MAX_COMMANDS /* an upgrade changes a few dozen, or at worst all */
};

struct definitions {
    const struct catalog_rules *rules;
    struct command *items; /* has room for all, so that none moves */
    size_t count;
    size_t name_count;
    uint16_t latest[MAX_COMMANDS]; /* by id, an index into `items` */
};

/* Returns the stored equal of `draft`, with the id of its name. When there is no room, that is an earlier
 * definition, or NULL for a new name. */
const struct command *definitions_keep(struct definitions *definitions, const struct command *draft);
