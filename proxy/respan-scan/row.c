#include "respan-scan/row.h"

#include "respan-scan/console.h"
#include "respan-scan/json.h"
#include "respan-scan/utf8.h"

#include <ctype.h>
#include <inttypes.h>

#define FORMULA_SIGNS "=+-@"

enum {
    MS_PER_S = 1000
};

/* By the number of the field's bit. */
static const char *const names[RECORD_FIELDS] = {"key", "type", "ttl", "size", "length", "slot", "node"};

enum record_field row_column_named(struct bytes name)
{
    for (unsigned i = 0; i < RECORD_FIELDS; i++)
        if (bytes_is(name, names[i]))
            return (enum record_field)(1U << i);
    return 0;
}

static const char *name_of(enum record_field field)
{
    return names[__builtin_ctz(field)];
}

/* CSV */

static bool is_one_of(char byte, const char *set)
{
    return byte != '\0' && strchr(set, byte);
}

static bool looks_like_number_or_date(struct bytes text)
{
    bool has_digit = false;
    for (size_t i = 0; i < text.length; i++) {
        bool is_digit = isdigit((unsigned char)text.data[i]);
        if (!is_digit && !is_one_of(text.data[i], " $%()+,-./:Ee"))
            return false;
        has_digit |= is_digit;
    }
    return has_digit;
}

/* A spreadsheet takes a cell that begins with an apostrophe for text. Text that begins with one gets another,
 * so that a reader can always take the first away. */
static bool needs_apostrophe(struct bytes text)
{
    return (text.length > 0 && is_one_of(text.data[0], FORMULA_SIGNS "#' \t\n")) ||
           looks_like_number_or_date(text) || bytes_is(text, "true") || bytes_is(text, "false");
}

static bool needs_quotes(struct bytes text)
{
    for (size_t i = 0; i < text.length; i++)
        if (is_one_of(text.data[i], "\",; \t\n"))
            return true;
    return text.length == 0;
}

/* Where a spreadsheet separates cells with semicolons or tabs, quotes protect only the first column. */
static bool may_begin_cell(bool previous_may, char previous)
{
    return is_one_of(previous, ";\t\n") || (previous_may && is_one_of(previous, "\" "));
}

static void csv_string(struct buffer *out, struct bytes text)
{
    struct bytes quote = needs_quotes(text) ? BYTES("\"") : BYTES("");
    buffer_append(out, quote);
    if (needs_apostrophe(text))
        buffer_append(out, BYTES("'"));
    for (bool begins_cell = false; text.length > 0;) {
        uint32_t character = 0;
        size_t length = utf8_decode(text, &character);
        struct bytes next = {text.data, MAX_OF(length, 1)};
        if (length == 0 || (utf8_is_control(character) && character != '\n' && character != '\t') ||
            (begins_cell && is_one_of(text.data[0], FORMULA_SIGNS)))
            for (size_t i = 0; i < next.length; i++)
                buffer_printf(out, "\\x%02x", (unsigned char)next.data[i]);
        else
            buffer_append(out, next);
        if (character == '"' || character == '\\')
            buffer_append(out, next);
        begins_cell = may_begin_cell(begins_cell, text.data[0]);
        text = bytes_skip(text, next.length);
    }
    buffer_append(out, quote);
}

/* Rows */

static const struct style {
    const char *between, *null;
    void (*string)(struct buffer *out, struct bytes text);
} styles[] = {
    [FORMAT_TEXT] = {"\t", "null", console_escape},
    [FORMAT_CSV] = {",", "", csv_string},
    [FORMAT_JSON] = {",", "null", json_string},
};

/* Negative for null. */
static int64_t number_of(const struct record *record, enum record_field field)
{
    switch (field) {
    case RECORD_TTL: /* rounded as TTL does */
        return record->ttl_ms == RECORD_NO_TTL
                   ? -1
                   : record->ttl_ms / MS_PER_S + (record->ttl_ms % MS_PER_S >= MS_PER_S / 2);
    case RECORD_SIZE:
        return (int64_t)record->size;
    case RECORD_LENGTH:
        return record->length;
    case RECORD_SLOT:
        return record->slot;
    default:
        return -1;
    }
}

static void write_cell(struct buffer *out, const struct style *style, const struct record *record,
                       enum record_field field)
{
    int64_t number = number_of(record, field);
    if (field == RECORD_KEY)
        style->string(out, record->key);
    else if (field == RECORD_TYPE)
        style->string(out, record->type);
    else if (field == RECORD_NODE && record->node.length > 0)
        style->string(out, record->node);
    else if (number >= 0)
        buffer_printf(out, "%" PRId64, number);
    else
        buffer_append(out, bytes_of(style->null));
}

void row_write_header(struct buffer *out, const struct flags *flags)
{
    for (size_t i = 0; i < flags->column_count; i++)
        buffer_printf(out, "%s%s", i > 0 ? styles[flags->format].between : "", name_of(flags->columns[i]));
}

void row_write(struct buffer *out, const struct flags *flags, const struct record *record)
{
    const struct style *style = &styles[flags->format];
    bool is_json = flags->format == FORMAT_JSON;
    size_t start = out->length;
    for (size_t i = 0; i < flags->column_count; i++) {
        if (i > 0)
            buffer_append(out, bytes_of(style->between));
        if (is_json)
            buffer_printf(out, "%s\"%s\":", i == 0 ? "{" : "", name_of(flags->columns[i]));
        write_cell(out, style, record, flags->columns[i]);
    }
    if (is_json)
        buffer_append(out, BYTES("}"));
    else if (flags->format == FORMAT_CSV && out->length == start) /* Readers pass over an empty line. */
        buffer_append(out, BYTES("\"\""));
}
