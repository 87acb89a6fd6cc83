/* Where a blocking command has its timeout, which the nodes' table does not say. No I/O. */
#pragma once

#include "catalog/catalog.h"

/* Its index among the words, or 0 if there is none or the command is not known here. */
size_t timeout_find(const struct command *command, const struct args *args);

/* For the commands that read streams; the others take seconds. */
bool timeout_is_in_milliseconds(const struct command *command);

/* Whether these words can block at all: XREAD does only with BLOCK. */
bool timeout_may_block(const struct command *command, const struct args *args);
