#include "commands/tracing/trace_line.h"

#include <inttypes.h>

enum {
    LONGEST_ESCAPE = 4,
    CHUNK_BYTES = 16 << 10,
};

static char *escape(char *out, unsigned char byte)
{
    static const char letters[] = {
        ['\a'] = 'a', ['\b'] = 'b', ['\t'] = 't', ['\n'] = 'n', ['\r'] = 'r', ['"'] = '"', ['\\'] = '\\'};
    static const char digits[] = "0123456789abcdef";
    if (byte < sizeof letters && letters[byte])
        return mempcpy(out, (char[]){'\\', letters[byte]}, 2);
    if (byte < ' ' || byte > '~')
        return mempcpy(out, (char[]){'\\', 'x', digits[byte / 16], digits[byte % 16]}, LONGEST_ESCAPE);
    *out = (char)byte;
    return out + 1;
}

static void write_word(struct buffer *out, struct bytes word, size_t limit)
{
    buffer_append(out, BYTES(" \""));
    while (word.length > 0 && out->length <= limit) {
        size_t count = MIN_OF(word.length, CHUNK_BYTES);
        char *end = buffer_reserve(out, count * LONGEST_ESCAPE);
        for (size_t i = 0; i < count; i++)
            end = escape(end, (unsigned char)word.data[i]);
        out->length = (size_t)(end - out->data);
        word = bytes_skip(word, count);
    }
    buffer_append(out, BYTES("\""));
}

/* Also in a command that is malformed, where a server would show it. */
static bool is_credential(const struct command *command, const struct args *args, size_t index)
{
    if (index > 0 && strcmp(command->name, "auth") == 0)
        return true;
    return index > 1 && strcmp(command->name, "hello") == 0 &&
           (bytes_is_keyword(args->words[index - 1], "auth") ||
            bytes_is_keyword(args->words[index - 2], "auth"));
}

void trace_line_write(struct buffer *out, int64_t database, const char *origin, const struct command *command,
                      const struct args *args, size_t limit)
{
    buffer_printf(out, "[%" PRId64 " %s]", database, origin);
    for (size_t i = 0; i < args->count && out->length <= limit; i++)
        write_word(out, is_credential(command, args, i) ? BYTES("(redacted)") : args->words[i], limit);
    buffer_append(out, BYTES("\r\n"));
}
