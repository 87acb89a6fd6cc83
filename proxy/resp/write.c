#include "resp/write.h"

#include <inttypes.h>
#include <stdio.h>

size_t resp_format_header(char *out, char type, int64_t number)
{
    char *at = out;
    *at++ = type;
    if (number < 0)
        *at++ = '-';
    uint64_t magnitude = number < 0 ? 0 - (uint64_t)number : (uint64_t)number;
    for (uint64_t rest = magnitude / 10; rest > 0; rest /= 10)
        at++;
    char *digit = at++;
    do {
        *digit-- = (char)('0' + magnitude % 10);
        magnitude /= 10;
    } while (magnitude > 0);
    *at++ = '\r';
    *at++ = '\n';
    return (size_t)(at - out);
}

void resp_header(struct buffer *out, char type, int64_t number)
{
    out->length += resp_format_header(buffer_reserve(out, RESP_HEADER_SIZE), type, number);
}

void resp_array(struct buffer *out, size_t count)
{
    resp_header(out, '*', (int64_t)count);
}

void resp_map(struct buffer *out, int protocol, size_t pairs)
{
    resp_header(out, protocol == 3 ? '%' : '*', (int64_t)(protocol == 3 ? pairs : pairs * 2));
}

void resp_integer(struct buffer *out, int64_t value)
{
    resp_header(out, ':', value);
}

void resp_bulk(struct buffer *out, struct bytes value)
{
    char *start = buffer_reserve(out, RESP_HEADER_SIZE + value.length + 2);
    char *at = start + resp_format_header(start, '$', (int64_t)value.length);
    if (value.length > 0)
        at = mempcpy(at, value.data, value.length);
    *at++ = '\r';
    *at++ = '\n';
    out->length += (size_t)(at - start);
}

void resp_bulk_text(struct buffer *out, const char *text)
{
    resp_bulk(out, bytes_of(text));
}

void resp_bulk_number(struct buffer *out, uint64_t value)
{
    char digits[RESP_HEADER_SIZE];
    (void)snprintf(digits, sizeof digits, "%" PRIu64, value);
    resp_bulk_text(out, digits);
}

void resp_verbatim(struct buffer *out, int protocol, struct bytes text)
{
    if (protocol != 3) {
        resp_bulk(out, text);
        return;
    }
    resp_header(out, '=', (int64_t)text.length + 4);
    buffer_append(out, BYTES("txt:"));
    buffer_append(out, text);
    buffer_append(out, BYTES("\r\n"));
}

void resp_verror(struct buffer *out, const char *format, va_list arguments)
{
    buffer_append(out, BYTES("-"));
    size_t start = out->length;
    buffer_vprintf(out, format, arguments);
    for (size_t i = start; i < out->length; i++)
        if (out->data[i] == '\r' || out->data[i] == '\n')
            out->data[i] = ' ';
    buffer_append(out, BYTES("\r\n"));
}

void resp_error(struct buffer *out, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    resp_verror(out, format, arguments);
    va_end(arguments);
}

void resp_command(struct buffer *out, const struct bytes *words, size_t count)
{
    resp_array(out, count);
    for (size_t i = 0; i < count; i++)
        resp_bulk(out, words[i]);
}

void resp_command_text(struct buffer *out, const char *words)
{
    size_t count = 0;
    for (struct bytes rest = bytes_of(words); rest.length > 0; bytes_split(&rest, ' '))
        count++;
    resp_array(out, count);
    for (struct bytes rest = bytes_of(words); rest.length > 0;)
        resp_bulk(out, bytes_split(&rest, ' '));
}
