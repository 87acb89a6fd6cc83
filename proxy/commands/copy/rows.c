/* Commands that cross_slot_commands = copy serves. One that writes at most one key needs no row. */
#include "session/family.h"

#define MOVED "Across slots it needs cross_slot_commands = copy, and is not atomic."

static const struct builtin rows[] = {
    {"rename", WAY_SLOT, .note = MOVED},
    {"renamenx", WAY_SLOT, .note = MOVED},
    {"smove", WAY_SLOT, .note = MOVED},
};

const struct family copy_family = {rows, COUNT_OF(rows), NULL, 0};
