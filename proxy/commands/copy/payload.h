/* What the proxy reads of a value as DUMP gives it: a byte for the type, the data, and a footer. No I/O. */
#pragma once

#include "base/buffer.h"

enum {
    PAYLOAD_FOOTER_BYTES = 10 /* two for the version of the format, and a checksum */
};

/* Each of these takes a payload that is longer than its footer. */

/* The type and the version. A node that can read one value of a format can read the others. */
uint32_t payload_format(struct bytes payload);

bool payload_is_set(struct bytes payload);

/* Also true of a type that is too new to be known. */
bool payload_may_be_stream(struct bytes payload);

/* Its length with its strings uncompressed. For a module's type or an unknown one, its length as it is. */
size_t payload_expanded_length(struct bytes payload);
