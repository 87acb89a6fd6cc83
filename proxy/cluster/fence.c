#include "cluster/fence.h"

#include "cluster/discard.h"
#include "resp/reply.h"

#define TOKEN_PREFIX "respan-fence-"
#define TOKEN_HEADER "$29\r\n"

enum {
    TOKEN_DIGITS = 16,
    TOKEN_LENGTH = sizeof TOKEN_PREFIX - 1 + TOKEN_DIGITS,
};

_Static_assert(TOKEN_LENGTH == 29, "TOKEN_HEADER states the length");

static char *append(char *out, struct bytes text)
{
    return mempcpy(out, text.data, text.length);
}

static char *write_token(struct fence fence, char *out)
{
    out = append(out, BYTES(TOKEN_PREFIX));
    for (unsigned digit = 0; digit < TOKEN_DIGITS; digit++)
        *out++ = "0123456789abcdef"[(fence.token >> (4 * digit)) & 15];
    return out;
}

struct bytes fence_command(struct fence fence, char out[FENCE_SIZE])
{
    char *end = append(out, fence.kind == FENCE_ECHO ? BYTES("*2\r\n$4\r\nECHO\r\n" TOKEN_HEADER)
                                                     : BYTES("*1\r\n" TOKEN_HEADER));
    end = append(write_token(fence, end), BYTES("\r\n"));
    return (struct bytes){out, (size_t)(end - out)};
}

struct bytes fence_find(struct fence fence, struct bytes input, size_t *searched)
{
    char token[TOKEN_LENGTH];
    write_token(fence, token);
    const char *end = input.data + input.length;
    const char *found = memmem(input.data + *searched, input.length - *searched, token, sizeof token);
    if (!found) {
        *searched = input.length - MIN_OF(input.length, sizeof token);
        return BYTES("");
    }
    *searched = (size_t)(found - input.data);
    const char *newline = memchr(found, '\n', (size_t)(end - found));
    if (!newline)
        return BYTES("");
    const char *before = memrchr(input.data, '\n', *searched);
    const char *start = before ? before + 1 : input.data;
    if (start == found) /* a string, not an error that quotes it */
        start -= MIN_OF(*searched, strlen(TOKEN_HEADER));
    return (struct bytes){start, (size_t)(newline + 1 - start)};
}

bool fence_skip_replies(struct bytes *wire, size_t count, bool has_pushes)
{
    struct reply_framer framer;
    reply_framer_reset(&framer);
    while (wire->length > 0) {
        bool is_push = has_pushes && wire->data[0] == '>';
        size_t length = 0;
        if (count == 0 && !is_push)
            break;
        if ((wire->data[0] == '>' && !is_push) ||
            reply_frame(&framer, *wire, REPLY_MAX_NESTING, &length) != FRAME_WHOLE)
            return false;
        count -= !is_push;
        *wire = bytes_skip(*wire, length);
    }
    return count == 0;
}

bool fence_encloses(struct bytes wire, size_t count, bool has_pushes)
{
    return fence_skip_replies(&wire, count, has_pushes) && wire.length == 0;
}

bool fence_may_be_refused(struct bytes wire)
{
    static const char *const refusals[] = {"-BUSY ", "-NOPERM ", "-EXECABORT "};
    for (size_t i = 0; i < COUNT_OF(refusals); i++)
        if (wire.length == 0 || memcmp(wire.data, refusals[i], MIN_OF(wire.length, strlen(refusals[i]))) == 0)
            return true;
    return false;
}

bool fence_suspects(struct bytes wire)
{
    struct discard replies = {.values = wire.length}; /* more than it can hold */
    return discard_pass(&replies, &wire) == FRAME_INVALID || replies.met_error;
}

/* Mending */

static void join_lines(char *text, size_t length)
{
    for (size_t i = 0; i + 2 < length; i++)
        if (text[i] == '\r' || text[i] == '\n')
            text[i] = ' ';
}

static struct bytes first_line(struct bytes text)
{
    const char *newline = memchr(text.data, '\n', text.length);
    return (struct bytes){text.data, newline ? (size_t)(newline + 1 - text.data) : text.length};
}

/* A node ends the error that a script raised with " script: NAME, on SOURCE:LINE.". Returns the length of
 * `text` up to the first such line, or 0. */
static size_t find_script_error_end(struct bytes text)
{
    for (struct bytes rest = text; rest.length > 0;) {
        struct bytes line = first_line(rest);
        rest = bytes_skip(rest, line.length);
        if (bytes_contain(line, " script: ") && bytes_start_with(bytes_skip(line, line.length - 3), ".\r\n"))
            return text.length - rest.length;
    }
    return 0;
}

/* Takes each error that begins with `prefix` to run on to the end of a script's error, and returns whether
 * that leaves `count` replies. An error that was whole swallows real replies, so a wrong guess falls short.
 * With `mended`, which is `wire` itself, it also joins the lines. */
static bool extend_errors(struct bytes wire, size_t count, const char *prefix, char *mended)
{
    struct discard value = {0};
    bool may_extend = true;
    for (struct bytes rest = wire; rest.length > 0;) {
        if (discard_is_done(&value)) {
            value.values = 1;
            count -= rest.data[0] != '>';
        }
        struct bytes item =
            value.bytes > 0 ? (struct bytes){rest.data, MIN_OF(value.bytes, rest.length)} : first_line(rest);
        bool extends = may_extend && value.bytes == 0 && bytes_start_with(item, prefix);
        size_t extended = extends ? find_script_error_end(rest) : 0;
        may_extend &= !extends || extended > 0;
        if (mended)
            join_lines(mended + (rest.data - wire.data), extended);
        rest = bytes_skip(rest, MAX_OF(extended, item.length));
        if (extended > 0)
            value.values--;
        else if (discard_pass(&value, &item) == FRAME_INVALID)
            return false;
    }
    return count == 0 && discard_is_done(&value);
}

bool fence_mend(char *wire, size_t length, size_t count, bool has_pushes)
{
    struct bytes all = {wire, length};
    struct bytes last = all;
    /* If the last reply is one line, all that is left belongs to it. */
    if (!has_pushes && count > 0 && fence_skip_replies(&last, count - 1, false) &&
        (bytes_start_with(last, "-") || bytes_start_with(last, "+"))) {
        join_lines(wire + (last.data - wire), last.length);
        return fence_encloses(all, count, false);
    }
    static const char *const prefixes[] = {"-", "-ERR user_"};
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        if (extend_errors(all, count, prefixes[i], NULL))
            return extend_errors(all, count, prefixes[i], wire) && fence_encloses(all, count, has_pushes);
    return false;
}
