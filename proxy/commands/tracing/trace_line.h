/* A command as MONITOR words it. No I/O. */
#pragma once

#include "catalog/catalog.h"

/* Appends `[database origin] "word" ...` and a line end, with credentials left out. Gives up once `out` is
 * longer than `limit`. */
void trace_line_write(struct buffer *out, int64_t database, const char *origin, const struct command *command,
                      const struct args *args, size_t limit);
