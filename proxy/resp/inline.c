#include "resp/inline.h"

#include "resp/write.h"

#include <ctype.h>

static bool is_space(char byte)
{
    return isspace((unsigned char)byte);
}

static int hex_value(char digit)
{
    return isdigit((unsigned char)digit) ? digit - '0' : tolower((unsigned char)digit) - 'a' + 10;
}

static char take_byte(struct bytes *rest)
{
    char byte = rest->data[0];
    *rest = bytes_skip(*rest, 1);
    return byte;
}

/* What follows a backslash between double quotes. */
static char take_escape(struct bytes *rest)
{
    static const char letters[] = "nrtba";
    static const char meanings[] = "\n\r\t\b\a";
    char byte = take_byte(rest);
    if (byte == 'x' && rest->length >= 2 && isxdigit((unsigned char)rest->data[0]) &&
        isxdigit((unsigned char)rest->data[1])) {
        int high = hex_value(take_byte(rest));
        return (char)(high * 16 + hex_value(take_byte(rest)));
    }
    const char *letter = memchr(letters, byte, sizeof letters - 1);
    if (letter)
        return meanings[letter - letters];
    return byte;
}

/* A closing quote ends the word, and only a space may follow it. */
static bool take_word(struct bytes *rest, struct buffer *word)
{
    char quote = 0;
    while (rest->length > 0) {
        char byte = take_byte(rest);
        if (quote && byte == quote)
            return rest->length == 0 || is_space(rest->data[0]);
        if (!quote && (byte == ' ' || byte == '\t' || byte == '\r'))
            return true;
        if (!quote && (byte == '"' || byte == '\'')) {
            quote = byte;
            continue;
        }
        if (byte == '\\' && rest->length > 0 && (quote == '"' || (quote == '\'' && rest->data[0] == '\'')))
            byte = take_escape(rest);
        buffer_append(word, (struct bytes){&byte, 1});
    }
    return !quote;
}

bool inline_rewrite(struct bytes line, struct buffer *out)
{
    char header[RESP_HEADER_SIZE];
    size_t start = out->length;
    size_t count = 0;
    while (line.length > 0) {
        if (is_space(line.data[0])) {
            take_byte(&line);
            continue;
        }
        size_t word_start = out->length;
        if (!take_word(&line, out))
            return false;
        size_t length = resp_format_header(header, '$', (int64_t)(out->length - word_start));
        buffer_insert(out, word_start, (struct bytes){header, length});
        buffer_append(out, BYTES("\r\n"));
        count++;
    }
    buffer_insert(out, start, (struct bytes){header, resp_format_header(header, '*', (int64_t)count)});
    return true;
}
