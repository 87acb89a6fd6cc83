/* Arithmetic on the values in INFO, which are text. No I/O. */
#pragma once

#include "base/buffer.h"

/* How the nodes' values of one field make one. */
enum rule {
    FIRST,
    SUM,
    MOST,
    LEAST,
    MEAN,
    LOWEST_VERSION,
    WORST, /* any status but "ok" */
    LIST,  /* names and numbers, each added up or averaged by its name */

    /* These fold as FIRST does, and are settled when the field is written. */
    HUMAN,
    FIXED,
    OWN,
    DROP
};

/* Takes one more node's value into `value`, which stands for `seen` nodes so far. */
void info_sum_fold(struct buffer *value, enum rule rule, unsigned seen, struct bytes added);

/* Appends a count of bytes in a form such as 1.50M. Fails, appending nothing, if it is no number. */
bool info_sum_write_size(struct bytes count, struct buffer *out);
