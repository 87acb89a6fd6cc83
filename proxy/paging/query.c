#include "paging/query.h"

#include "resp/write.h"

#define SYNTAX_ERROR "ERR syntax error"

static const char *const commands[] = {
    [QUERY_KEYS] = "SCAN", [QUERY_SET] = "SSCAN", [QUERY_HASH] = "HSCAN", [QUERY_SORTED_SET] = "ZSCAN"};

/* Servers use strtoul here, which takes a sign, and in Redis 7.0 an empty word too. */
static bool read_cursor(struct bytes word, uint64_t *cursor)
{
    if (word.length == 0)
        return true;
    bool negative = word.data[0] == '-';
    if (!bytes_to_uint64(bytes_skip(word, negative || word.data[0] == '+'), cursor))
        return false;
    *cursor = negative ? 0 - *cursor : *cursor;
    return true;
}

static const char *read_option(struct query *query, struct bytes name, struct bytes value)
{
    if (bytes_is_keyword(name, "match")) {
        query->pattern = value;
    } else if (bytes_is_keyword(name, "type") && query->subject == QUERY_KEYS) {
        query->type = bytes_split(&value, '\0'); /* a node reads it as a C string */
        query->has_type = true;
    } else if (bytes_is_keyword(name, "count")) {
        int64_t count = 0;
        if (!bytes_to_int64(value, &count))
            return "ERR value is not an integer or out of range";
        if (count < 1)
            return SYNTAX_ERROR;
        query->count = (uint64_t)count;
    } else {
        return SYNTAX_ERROR;
    }
    return NULL;
}

static bool asks_for_names_only(enum query_subject subject, struct bytes word)
{
    return (subject == QUERY_HASH && bytes_is_keyword(word, "novalues")) ||
           (subject == QUERY_SORTED_SET && bytes_is_keyword(word, "noscores"));
}

const char *query_parse(enum query_subject subject, const struct bytes *words, size_t count,
                        struct query *out)
{
    size_t at = 0;
    *out = (struct query){.subject = subject, .count = QUERY_DEFAULT_COUNT, .pattern = BYTES("*")};
    if (subject != QUERY_KEYS)
        out->key = words[at++];
    if (!read_cursor(words[at++], &out->cursor))
        return INVALID_CURSOR;
    while (at < count) {
        struct bytes name = words[at++];
        if (asks_for_names_only(subject, name)) {
            out->names_only = true;
            continue;
        }
        const char *error = at < count ? read_option(out, name, words[at++]) : SYNTAX_ERROR;
        if (error)
            return error;
    }
    return NULL;
}

void query_detach(struct query *query, struct buffer *storage)
{
    struct bytes *parts[] = {&query->key, &query->pattern, &query->type};
    buffer_reserve(storage, query->key.length + query->pattern.length + query->type.length);
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        const char *copy = storage->data + storage->length;
        buffer_append(storage, *parts[i]);
        parts[i]->data = copy;
    }
}

bool query_selects_same(const struct query *a, const struct query *b)
{
    return a->database == b->database && bytes_equal(a->pattern, b->pattern) && a->has_type == b->has_type &&
           bytes_equal(a->type, b->type);
}

static bool has_pattern(const struct query *query)
{
    return !bytes_equal(query->pattern, BYTES("*"));
}

bool query_is_search(const struct query *query)
{
    return has_pattern(query) || query->has_type;
}

void query_write(const struct query *query, uint64_t cursor, uint64_t count, struct buffer *out)
{
    bool has_key = query->subject != QUERY_KEYS;
    resp_array(out, 4 + (has_key ? 1 : 0) + (has_pattern(query) ? 2 : 0) + (query->has_type ? 2 : 0));
    resp_bulk_text(out, commands[query->subject]);
    if (has_key)
        resp_bulk(out, query->key);
    resp_bulk_number(out, cursor);
    resp_bulk_text(out, "COUNT");
    resp_bulk_number(out, count);
    if (has_pattern(query)) {
        resp_bulk_text(out, "MATCH");
        resp_bulk(out, query->pattern);
    }
    if (query->has_type) {
        resp_bulk_text(out, "TYPE");
        resp_bulk(out, query->type);
    }
}

bool query_read_answer(struct bytes reply, uint64_t *cursor, struct resp_value *elements)
{
    if (!bytes_start_with(reply, "*2\r\n"))
        return false;
    struct bytes rest = bytes_skip(reply, strlen("*2\r\n"));
    struct resp_value number = resp_next(&rest);
    /* The reply was framed as it arrived, so the elements are simply the rest of it. */
    *elements = (struct resp_value){.type = '*', .whole = rest};
    const char *at = rest.data + bytes_start_with(rest, "*");
    if (at == rest.data || frame_number(&at, rest.data + rest.length, &elements->number) != FRAME_WHOLE)
        return false;
    elements->text = bytes_skip(rest, (size_t)(at - rest.data));
    return elements->number >= 0 && bytes_to_uint64(number.text, cursor);
}
