#include "resp/reply.h"

static enum frame_status skip_line(struct reply_framer *framer, const char **cursor, const char *end)
{
    if (end - *cursor >= 4 && memcmp(*cursor, "OK\r\n", 4) == 0) {
        *cursor += 4;
        framer->searched = 0;
        return FRAME_WHOLE;
    }
    const char *from = *cursor + framer->searched;
    const char *newline = memchr(from, '\n', (size_t)(end - from));
    framer->searched = newline ? 0 : (size_t)(end - *cursor);
    if (!newline)
        return FRAME_PARTIAL;
    *cursor = newline + 1;
    return newline[-1] == '\r' ? FRAME_WHOLE : FRAME_INVALID;
}

static enum frame_status skip_string(struct reply_framer *framer, const char **cursor, const char *end)
{
    const char *start = *cursor - 1;
    int64_t length = 0;
    enum frame_status status = frame_number(cursor, end, &length);
    if (status != FRAME_WHOLE || length == -1)
        return status;
    if (length < 0)
        return FRAME_INVALID;
    if (end - *cursor < length + 2) {
        framer->wanted = framer->offset + (size_t)(*cursor - start + length + 2);
        return FRAME_PARTIAL;
    }
    *cursor += length + 2;
    return memcmp(*cursor - 2, "\r\n", 2) == 0 ? FRAME_WHOLE : FRAME_INVALID;
}

static enum frame_status count_elements(char type, const char **cursor, const char *end, int64_t *elements)
{
    enum frame_status status = frame_number(cursor, end, elements);
    if (status != FRAME_WHOLE)
        return status;
    if (*elements < (type == '*' ? -1 : 0))
        return FRAME_INVALID;
    if (type == '%')
        *elements *= 2;
    else if (type == '|') /* attributes travel with the value that follows them */
        *elements = *elements * 2 + 1;
    return *elements > UINT32_MAX ? FRAME_INVALID : FRAME_WHOLE;
}

/* Passes one scalar, or the header of an aggregate. */
static enum frame_status skip_item(struct reply_framer *framer, const char **cursor, const char *end,
                                   int64_t *elements)
{
    char type = *(*cursor)++;
    switch (type) {
    case '$':
    case '=':
    case '!':
        return skip_string(framer, cursor, end);
    case '+':
    case '-':
    case ':':
    case '_':
    case ',':
    case '#':
    case '(':
        return skip_line(framer, cursor, end);
    case '*':
    case '%':
    case '~':
    case '>':
    case '|':
        return count_elements(type, cursor, end, elements);
    default:
        return FRAME_INVALID;
    }
}

static bool open_aggregate(struct reply_framer *framer, uint32_t elements, size_t max_nesting)
{
    if (framer->depth + framer->folded >= max_nesting)
        return false;
    if (framer->depth < REPLY_TRACKED_DEPTH) {
        framer->remaining[framer->depth++] = elements;
        return true;
    }
    uint32_t *last = &framer->remaining[REPLY_TRACKED_DEPTH - 1];
    framer->folded++;
    return !__builtin_add_overflow(*last, elements - 1, last);
}

enum frame_status reply_frame(struct reply_framer *framer, struct bytes input, size_t max_nesting,
                              size_t *length)
{
    const char *end = input.data + input.length;
    const char *at = input.data + framer->offset;
    while (at < end) {
        int64_t elements = 0;
        enum frame_status status = skip_item(framer, &at, end, &elements);
        if (status != FRAME_WHOLE)
            return status;
        framer->offset = (size_t)(at - input.data);
        if (elements > 0) {
            if (!open_aggregate(framer, (uint32_t)elements, max_nesting))
                return FRAME_INVALID;
            continue;
        }
        while (framer->depth > 0 && --framer->remaining[framer->depth - 1] == 0) {
            framer->depth--;
            framer->folded = 0;
        }
        if (framer->depth == 0) {
            *length = framer->offset;
            framer->offset = framer->wanted = 0;
            return FRAME_WHOLE;
        }
    }
    return FRAME_PARTIAL;
}
