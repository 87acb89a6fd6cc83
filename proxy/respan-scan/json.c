#include "respan-scan/json.h"

#include "respan-scan/utf8.h"

static void append_escape(struct buffer *out, uint32_t character)
{
    static const char plain[] = "\"\\\n\r\t";
    static const char letters[] = "\"\\nrt";
    const char *special = character > 0 && character < 0x80 ? strchr(plain, (int)character) : NULL;
    if (special)
        buffer_printf(out, "\\%c", letters[special - plain]);
    else
        buffer_printf(out, "\\u%04x", character);
}

void json_string(struct buffer *out, struct bytes text)
{
    buffer_append(out, BYTES("\""));
    size_t plain = 0; /* bytes at the start of `text` that need no escape */
    while (plain < text.length) {
        uint32_t character = 0;
        size_t length = utf8_decode(bytes_skip(text, plain), &character);
        if (length > 0 && character != '"' && character != '\\' && !utf8_is_control(character)) {
            plain += length;
            continue;
        }
        buffer_append(out, (struct bytes){text.data, plain});
        append_escape(out, length > 0 ? character : 0xdc00U + (unsigned char)text.data[plain]);
        text = bytes_skip(text, plain + MAX_OF(length, 1));
        plain = 0;
    }
    buffer_append(out, text);
    buffer_append(out, BYTES("\""));
}
