/* Numbers with units, such as 500ms or 64mb. No I/O. */
#pragma once

#include "base/buffer.h"

enum quantity {
    QUANTITY_COUNT,
    QUANTITY_BYTES,
    QUANTITY_MICROSECONDS,
    QUANTITY_FILE_MODE
};

/* A number too large for 64 bits reads as UINT64_MAX, so that the caller's range check reports it. */
bool quantity_parse(enum quantity kind, struct bytes text, uint64_t *out);

/* Appends the value in the largest unit that keeps it whole. */
void quantity_format(enum quantity kind, uint64_t value, struct buffer *out);

/* What quantity_parse reads, as a phrase for messages. */
const char *quantity_describe(enum quantity kind);
