/* Looks inside a whole RESP2 or RESP3 value without copying or allocating. No I/O.
 * Anything malformed or missing reads as type 0, so a reply of the wrong shape is never a crash. */
#pragma once

#include "base/bytes.h"

struct resp_value {
    char type;      /* the wire's type byte; every kind of null is '_' */
    int64_t number; /* an integer's value, or an aggregate's count of elements (twice the pairs of a map) */
    struct bytes text;  /* a string's or line's content, or an aggregate's elements */
    struct bytes whole; /* the value as it is on the wire */
};

/* Takes the first value off `rest`. To walk an aggregate, call this on a copy of its `text`. */
struct resp_value resp_next(struct bytes *rest);

static inline struct resp_value resp_read(struct bytes wire)
{
    return resp_next(&wire);
}

static inline bool resp_is_error(struct bytes wire)
{
    return wire.length > 0 && (wire.data[0] == '-' || wire.data[0] == '!');
}

static inline bool resp_is_aggregate(char type)
{
    return type == '*' || type == '%' || type == '~' || type == '>';
}

/* Takes time in proportion to `index`. */
struct resp_value resp_element(struct resp_value aggregate, size_t index);

/* The value after `name` in a map, or in an array of names and values. */
struct resp_value resp_field(struct resp_value pairs, const char *name);

/* The value of the line `name:value` in the text of INFO; empty if there is none. */
struct bytes resp_info_field(struct bytes info, const char *name);
