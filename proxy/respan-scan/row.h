/* A record as a line of text, CSV or JSON. No I/O. */
#pragma once

#include "respan-scan/flags.h"

/* The field that --columns calls `name`, or 0. */
enum record_field row_column_named(struct bytes name);

/* Both append the flags' columns in the flags' format, without a line end. */
void row_write_header(struct buffer *out, const struct flags *flags);
void row_write(struct buffer *out, const struct flags *flags, const struct record *record);
