#include "resp/value.h"

#include "resp/reply.h"

/* Fills in everything but an aggregate's extent. */
static bool read_head(struct bytes *rest, struct resp_value *value)
{
    const char *end = rest->length >= 3 ? memchr(rest->data, '\n', rest->length) : NULL;
    if (!end || end - rest->data < 2)
        return false;
    value->type = rest->data[0];
    value->text = (struct bytes){rest->data + 1, (size_t)(end - rest->data) - 2};
    *rest = bytes_skip(*rest, value->text.length + 3);

    bool is_string = value->type == '$' || value->type == '=' || value->type == '!';
    if (!is_string && value->type != ':' && value->type != '|' && !resp_is_aggregate(value->type))
        return true;
    if (!bytes_to_int64(value->text, &value->number))
        return false;
    if (value->type == ':')
        return true;
    if (value->number < 0) {
        *value = (struct resp_value){.type = '_', .text = BYTES("")};
        return true;
    }
    if ((uint64_t)value->number + (is_string ? 2 : 0) > rest->length)
        return false;
    if (is_string) {
        value->text = (struct bytes){rest->data, (size_t)value->number};
        *rest = bytes_skip(*rest, value->text.length + 2);
        if (value->type == '=' && value->text.length >= 4)
            value->text = bytes_skip(value->text, 4);
        value->number = 0;
    } else if (value->type == '%' || value->type == '|') {
        value->number *= 2;
    }
    return true;
}

struct resp_value resp_next_of_any_type(struct bytes *rest)
{
    struct bytes start = *rest;
    struct resp_value value = {0};
    bool whole = read_head(rest, &value);
    if (whole && (resp_is_aggregate(value.type) || value.type == '|')) {
        struct reply_framer framer;
        reply_framer_reset(&framer);
        size_t length = 0;
        whole = reply_frame(&framer, start, REPLY_MAX_NESTING, &length) == FRAME_WHOLE;
        if (whole) {
            value.text = (struct bytes){rest->data, length - (start.length - rest->length)};
            *rest = bytes_skip(start, length);
        }
    }
    if (!whole) {
        *rest = BYTES("");
        return (struct resp_value){.text = *rest, .whole = *rest};
    }
    value.whole = (struct bytes){start.data, start.length - rest->length};
    return value;
}

struct bytes resp_error_code(struct bytes text)
{
    size_t length = 0;
    while (length < text.length && text.data[length] >= 'A' && text.data[length] <= 'Z')
        length++;
    return (struct bytes){text.data, length};
}

struct resp_value resp_element(struct resp_value aggregate, size_t index)
{
    struct bytes rest = resp_is_aggregate(aggregate.type) ? aggregate.text : BYTES("");
    for (; index > 0 && rest.length > 0; index--)
        resp_next(&rest);
    return resp_next(&rest);
}

struct resp_value resp_field(struct resp_value pairs, const char *name)
{
    struct bytes rest = resp_is_aggregate(pairs.type) ? pairs.text : BYTES("");
    while (rest.length > 0 && !bytes_is(resp_next(&rest).text, name))
        resp_next(&rest);
    return resp_next(&rest);
}

struct bytes resp_info_field(struct bytes info, const char *name)
{
    while (info.length > 0) {
        struct bytes line = bytes_split(&info, '\n');
        if (bytes_equal(bytes_split(&line, ':'), bytes_of(name)))
            return bytes_split(&line, '\r');
    }
    return BYTES("");
}
