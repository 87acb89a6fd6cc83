/* A table for a terminal. No I/O. Each row has a name, two details, a size, and that size's share of a whole:
 *
 *     TYPE                              KEYS  NO TTL      SIZE  SHARE
 *     stream                           1,000   1,000   4.5 MiB    82% ########
 */
#pragma once

#include "base/buffer.h"

enum {
    TEXT_WIDTH = 79,
    TEXT_DETAILS = 2,
};

struct text_row {
    struct bytes name; /* any bytes. It is escaped, and loses its middle if it is too long */
    bool name_is_cut;  /* it has lost its end already */
    unsigned indent;
    struct bytes details[TEXT_DETAILS];
    uint64_t bytes;
    bool is_approximate;
};

struct text_table {
    struct buffer lines; /* the rows so far, as cells that each end with a tab */
    size_t detail_widths[TEXT_DETAILS];
    uint64_t whole;
    size_t row_count;
};

void text_table_begin(struct text_table *table, const char *name, const char *first_detail,
                      const char *second_detail, uint64_t whole);
void text_table_add(struct text_table *table, const struct text_row *row);

/* Appends an empty line and the table, unless it has no rows, and frees it. */
void text_table_end(struct text_table *table, struct buffer *out);
