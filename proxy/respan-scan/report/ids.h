/* Tells the ids in a key from its names, by their look alone. No I/O.
 *
 * In doubt it is a name: an id that is missed only adds a light prefix, but a name that is folded is lost.
 * Each function gives the length of what `text` begins with, or 0. */
#pragma once

#include "base/bytes.h"

/* Bytes of one class, such as isdigit. */
size_t ids_span(struct bytes text, int (*belongs)(int));

size_t ids_uuid_length(struct bytes text);

/* Of any kind. Ids joined as in a date or an IP address are one. */
size_t ids_length(struct bytes text);
