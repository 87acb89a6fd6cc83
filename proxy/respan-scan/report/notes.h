/* What the reader of a report must know: where it is partial, approximate or inflated. No I/O. */
#pragma once

#include "base/buffer.h"
#include "respan-scan/report/census.h"

/* Appends one line of ASCII for each note, and nothing if the report is complete and exact. */
void notes_write(const struct census *census, struct buffer *out);
