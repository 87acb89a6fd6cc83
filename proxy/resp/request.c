#include "resp/request.h"

#include "base/memory.h"
#include "resp/inline.h"

#include <stdio.h>

static enum frame_status refuse(struct words *out, const char *cause)
{
    (void)snprintf(out->error, sizeof out->error, "%s", cause);
    return FRAME_INVALID;
}

static inline void add_word(struct words *out, struct bytes word)
{
    if (out->count == out->capacity) {
        out->capacity = MAX_OF(out->capacity * 2, EXACT_MEMORY ? 1 : 64);
        out->items = memory_resize(out->items, out->capacity * sizeof *out->items);
    }
    out->items[out->count++] = word;
}

static enum frame_status refuse_type(struct words *out, char type)
{
    (void)snprintf(out->error, sizeof out->error, "expected '$', got '%c'", type);
    return FRAME_INVALID;
}

/* Moves `*cursor` past one word. If only its length is there, `*missing` is how many bytes it lacks. */
static inline enum frame_status frame_word(const char **cursor, const char *end, size_t most, size_t *missing,
                                           struct words *out)
{
    const char *at = *cursor;
    if (at == end)
        return FRAME_PARTIAL;
    if (*at++ != '$')
        return refuse_type(out, at[-1]);
    int64_t length = 0;
    enum frame_status status = frame_number(&at, end, &length);
    if (status == FRAME_PARTIAL)
        return status;
    if (status == FRAME_INVALID || length < 0 || (uint64_t)length > most)
        return refuse(out, "invalid bulk length");
    if (length + 2 > end - at) {
        *missing = (size_t)(length + 2 - (end - at));
        return FRAME_PARTIAL;
    }
    if (memcmp(at + length, "\r\n", 2) != 0)
        return refuse(out, "bulk string is longer than its stated length");
    add_word(out, (struct bytes){at, (size_t)length});
    *cursor = at + length + 2;
    return FRAME_WHOLE;
}

static enum frame_status frame_array(struct request_framer *framer, struct bytes input,
                                     const struct request_limits *limits, struct words *out)
{
    const char *end = input.data + input.length;
    const char *at = input.data + framer->offset;
    int64_t remaining = (int64_t)framer->remaining;
    if (framer->offset == 0) {
        at++;
        enum frame_status status = frame_number(&at, end, &remaining);
        if (status == FRAME_PARTIAL)
            return status;
        if (status == FRAME_INVALID || (remaining > 0 && (uint64_t)remaining > limits->arguments))
            return refuse(out, "invalid multibulk length");
    }
    for (out->count = 0; remaining > 0; remaining--) {
        size_t missing = 0;
        enum frame_status status = frame_word(&at, end, limits->bulk_length, &missing, out);
        if (status != FRAME_WHOLE) {
            *framer =
                (struct request_framer){(size_t)(at - input.data), (size_t)remaining, input.length + missing};
            return status;
        }
    }
    out->consumed = (size_t)(at - input.data);
    out->wire = (struct bytes){input.data, out->consumed};
    *framer = (struct request_framer){0};
    return FRAME_WHOLE;
}

static enum frame_status frame_inline(struct request_framer *framer, struct bytes input,
                                      const struct request_limits *limits, struct words *out)
{
    const char *newline = memchr(input.data + framer->offset, '\n', input.length - framer->offset);
    struct bytes line = {input.data, newline ? (size_t)(newline - input.data) : input.length};
    size_t consumed = line.length + 1;
    framer->offset = newline ? 0 : input.length;
    if (line.length > 0 && line.data[line.length - 1] == '\r')
        line.length--;
    if (line.length > limits->inline_length)
        return refuse(out, "too big inline request");
    if (!newline)
        return FRAME_PARTIAL;

    out->rewritten.length = 0;
    if (!inline_rewrite(line, &out->rewritten))
        return refuse(out, "unbalanced quotes in request");
    enum frame_status status = frame_array(framer, buffer_bytes(&out->rewritten), limits, out);
    out->consumed = consumed;
    return status;
}

enum frame_status request_frame(struct request_framer *framer, struct bytes input,
                                const struct request_limits *limits, struct words *out)
{
    if (input.length == 0)
        return FRAME_PARTIAL;
    out->is_inline = input.data[0] != '*';
    if (out->is_inline)
        return frame_inline(framer, input, limits, out);

    /* The words of earlier calls are gone, so a resumed command is read once more when it is whole. */
    bool resumed = framer->offset > 0;
    enum frame_status status = frame_array(framer, input, limits, out);
    if (status == FRAME_WHOLE && resumed)
        words_parse(out, input);
    return status;
}

void words_parse(struct words *words, struct bytes wire)
{
    static const struct request_limits unlimited = {SIZE_MAX, SIZE_MAX, SIZE_MAX};
    struct request_framer framer = {0};
    frame_array(&framer, wire, &unlimited, words);
}

void words_free(struct words *words)
{
    free(words->items);
    buffer_free(&words->rewritten);
    *words = (struct words){0};
}
