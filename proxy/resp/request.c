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
        out->capacity = MAX_OF(out->capacity * 2, 64);
        out->items = memory_resize(out->items, out->capacity * sizeof *out->items);
    }
    out->items[out->count++] = word;
}

static inline enum frame_status frame_word(struct request_framer *framer, struct bytes input, size_t most,
                                           struct words *out)
{
    const char *end = input.data + input.length;
    const char *at = input.data + framer->offset;
    if (at == end)
        return FRAME_PARTIAL;
    if (*at != '$') {
        (void)snprintf(out->error, sizeof out->error, "expected '$', got '%c'", *at);
        return FRAME_INVALID;
    }
    at++;
    int64_t length = 0;
    enum frame_status status = frame_number(&at, end, &length);
    if (status == FRAME_PARTIAL)
        return status;
    if (status == FRAME_INVALID || length < 0 || (uint64_t)length > most)
        return refuse(out, "invalid bulk length");
    size_t next = (size_t)(at - input.data + length + 2);
    if (next > input.length) {
        framer->wanted = next;
        return FRAME_PARTIAL;
    }
    if (memcmp(at + length, "\r\n", 2) != 0)
        return refuse(out, "bulk string is longer than its stated length");
    add_word(out, (struct bytes){at, (size_t)length});
    framer->offset = next;
    framer->remaining--;
    return FRAME_WHOLE;
}

static enum frame_status frame_array(struct request_framer *framer, struct bytes input,
                                     const struct request_limits *limits, struct words *out)
{
    if (framer->offset == 0) {
        const char *at = input.data + 1;
        int64_t count = 0;
        enum frame_status status = frame_number(&at, input.data + input.length, &count);
        if (status == FRAME_PARTIAL)
            return status;
        if (status == FRAME_INVALID || (count > 0 && (uint64_t)count > limits->arguments))
            return refuse(out, "invalid multibulk length");
        framer->offset = (size_t)(at - input.data);
        framer->remaining = count > 0 ? (size_t)count : 0;
    }
    out->count = 0;
    while (framer->remaining > 0) {
        enum frame_status status = frame_word(framer, input, limits->bulk_length, out);
        if (status != FRAME_WHOLE)
            return status;
    }
    out->wire = (struct bytes){input.data, framer->offset};
    out->consumed = framer->offset;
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
