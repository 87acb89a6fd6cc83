/* The text of the progress bar. No I/O. */
#pragma once

#include "base/buffer.h"

struct progress {
    uint64_t keys;
    int64_t elapsed_us;
    double done;       /* the share from 0 to 1, or negative if the server does not tell */
    double done_first; /* the share at the start of this run, which is above 0 if it resumes another */
};

/* Appends one line of fewer than `columns` characters, without a line end. */
void bar_format(const struct progress *progress, size_t columns, struct buffer *out);
