/* Looks inside a whole RESP2 or RESP3 value without copying or allocating. No I/O.
 * Anything malformed or missing reads as type 0, so a reply of the wrong shape is never a crash. */
#pragma once

#include "resp/frame.h"

struct resp_value {
    char type;      /* the wire's type byte; every kind of null is '_' */
    int64_t number; /* an integer's value, or an aggregate's count of elements (twice the pairs of a map) */
    struct bytes text;  /* a string's or line's content, or an aggregate's elements */
    struct bytes whole; /* the value as it is on the wire */
};

struct resp_value resp_next_of_any_type(struct bytes *rest);

/* Takes the first value off `rest`. To walk an aggregate, call this on a copy of its `text`. */
static inline struct resp_value resp_next(struct bytes *rest)
{
    /* Long lists are of strings, so those are read inline. */
    if (!bytes_start_with(*rest, "$"))
        return resp_next_of_any_type(rest);
    const char *end = rest->data + rest->length;
    const char *at = rest->data + 1;
    int64_t length = 0;
    if (frame_number(&at, end, &length) != FRAME_WHOLE || length < 0 || length + 2 > end - at)
        return resp_next_of_any_type(rest);
    struct bytes whole = {rest->data, (size_t)(at + length + 2 - rest->data)};
    *rest = bytes_skip(*rest, whole.length);
    return (struct resp_value){.type = '$', .text = {at, (size_t)length}, .whole = whole};
}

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

/* The capitals that an error's text begins with. The rest may quote the command. */
struct bytes resp_error_code(struct bytes text);

/* Takes time in proportion to `index`. */
struct resp_value resp_element(struct resp_value aggregate, size_t index);

/* The value after `name` in a map, or in an array of names and values. */
struct resp_value resp_field(struct resp_value pairs, const char *name);

/* The value of the line `name:value` in the text of INFO; empty if there is none. */
struct bytes resp_info_field(struct bytes info, const char *name);
