#include "config/text.h"

#include <ctype.h>

enum {
    BYTE_ORDER_MARK = 0xfeff,
    HIGH_SURROGATE = 0xd800,
    LOW_SURROGATE = 0xdc00,
    SURROGATE_COUNT = 0x400,
    LAST_CODE_POINT = 0x10ffff,
    LONGEST_NAME = 63,
};

struct encoding {
    size_t width;
    bool big_endian;
};

static uint32_t unit_at(struct bytes text, struct encoding encoding)
{
    uint32_t unit = 0;
    for (size_t i = 0; i < encoding.width; i++)
        unit = unit << 8 | (unsigned char)text.data[encoding.big_endian ? i : encoding.width - 1 - i];
    return unit;
}

/* A file without a mark still starts with an ASCII character, whose zero bytes give the encoding away. */
static struct encoding detect_encoding(struct bytes saved)
{
    static const struct encoding wide[] = {{4, false}, {4, true}, {2, false}, {2, true}};
    for (size_t i = 0; i < COUNT_OF(wide); i++) {
        uint32_t first = saved.length >= wide[i].width ? unit_at(saved, wide[i]) : 0;
        if (first == BYTE_ORDER_MARK || (first > 0 && first < 0x80))
            return wide[i];
    }
    return (struct encoding){1, false};
}

static bool take_character(struct bytes *rest, struct encoding encoding, uint32_t *out)
{
    if (rest->length < encoding.width)
        return false;
    *out = unit_at(*rest, encoding);
    *rest = bytes_skip(*rest, encoding.width);
    if (*out - HIGH_SURROGATE >= 2 * SURROGATE_COUNT)
        return *out <= LAST_CODE_POINT;

    if (encoding.width != 2 || *out >= LOW_SURROGATE || rest->length < 2)
        return false;
    uint32_t low = unit_at(*rest, encoding) - LOW_SURROGATE;
    *rest = bytes_skip(*rest, 2);
    *out = 0x10000 + (*out - HIGH_SURROGATE) * SURROGATE_COUNT + low;
    return low < SURROGATE_COUNT;
}

static void append_byte(struct buffer *out, uint32_t byte)
{
    *buffer_reserve(out, 1) = (char)byte;
    out->length++;
}

static void append_utf8(struct buffer *out, uint32_t character)
{
    static const uint32_t leads[] = {0x00, 0xc0, 0xe0, 0xf0};
    int more = (character >= 0x80) + (character >= 0x800) + (character >= 0x10000);
    append_byte(out, leads[more] | character >> (6 * more));
    while (more-- > 0)
        append_byte(out, 0x80 | (character >> (6 * more) & 0x3f));
}

const char *text_decode(struct bytes saved, struct buffer *out)
{
    struct encoding encoding = detect_encoding(saved);
    uint32_t previous = '\n';
    while (saved.length > 0) {
        /* Files joined with `cat` have marks at the start of later lines too. */
        bool line_start = previous == '\n' || previous == '\r';
        if (line_start && encoding.width == 1 && bytes_start_with(saved, "\xef\xbb\xbf")) {
            saved = bytes_skip(saved, 3);
            continue;
        }
        uint32_t character = 0;
        if (!take_character(&saved, encoding, &character))
            return "the file's UTF-16 or UTF-32 is broken here; save it as UTF-8";
        if (character == 0)
            return "a NUL byte, so this is not a text file; save it as UTF-8";

        bool dos_end_mark = character == '\x1a' && saved.length == 0;
        bool skipped =
            character == BYTE_ORDER_MARK || dos_end_mark || (character == '\n' && previous == '\r');
        if (!skipped)
            (encoding.width == 1 ? append_byte : append_utf8)(out, character == '\r' ? '\n' : character);
        previous = character;
    }
    return NULL;
}

size_t text_blank_width(struct bytes text)
{
    if (text.length > 0 && isspace((unsigned char)text.data[0]))
        return 1;
    return bytes_start_with(text, "\xc2\xa0") ? 2 : 0;
}

struct bytes text_trim_start(struct bytes text)
{
    while (text_blank_width(text) > 0)
        text = bytes_skip(text, text_blank_width(text));
    return text;
}

struct bytes text_trim(struct bytes text)
{
    text = text_trim_start(text);
    size_t end = 0;
    for (struct bytes rest = text; rest.length > 0; rest = text_trim_start(bytes_skip(rest, 1)))
        end = text.length - rest.length + 1;
    return (struct bytes){text.data, end};
}

static int fold(char letter)
{
    return letter == '-' ? '_' : tolower((unsigned char)letter);
}

bool text_is_name(struct bytes text, const char *name)
{
    return text.length == strlen(name) && text_distance(text, name) == 0;
}

/* The edit distance in which a swap of neighbours is one slip. */
size_t text_distance(struct bytes text, const char *name)
{
    size_t length = strlen(name);
    if (text.length > LONGEST_NAME || length > LONGEST_NAME)
        return SIZE_MAX;

    uint8_t slips[LONGEST_NAME + 1][LONGEST_NAME + 1];
    for (size_t i = 0; i <= text.length; i++) {
        for (size_t j = 0; j <= length; j++) {
            int best = (int)(i + j);
            if (i > 0 && j > 0) {
                best = MIN_OF(slips[i - 1][j], slips[i][j - 1]) + 1;
                best = MIN_OF(best, slips[i - 1][j - 1] + (fold(text.data[i - 1]) != name[j - 1]));
            }
            if (i > 1 && j > 1 && fold(text.data[i - 1]) == name[j - 2] &&
                fold(text.data[i - 2]) == name[j - 1])
                best = MIN_OF(best, slips[i - 2][j - 2] + 1);
            slips[i][j] = (uint8_t)best;
        }
    }
    size_t distance = slips[text.length][length];
    return distance <= MIN_OF((length + 1) / 3, (size_t)3) ? distance : SIZE_MAX;
}
