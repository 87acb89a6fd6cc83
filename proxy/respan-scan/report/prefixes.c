#include "respan-scan/report/prefixes.h"

#include <ctype.h>

#define UUID_SHAPE "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"

/* Below these lengths it is more likely a name, such as sha256, cafe42 or oauth2token. */
enum {
    MIN_NUMBER_IN_WORD = 4,
    MIN_HEX_LENGTH = 8,
    MIN_TOKEN_LENGTH = 16,
};

/* The folded text so far. A length above MAX_PREFIX_LENGTH means that it did not fit. */
struct folding {
    char *text;
    size_t length;
    bool has_id;
};

static void put(struct folding *folding, struct bytes text)
{
    if (folding->length + text.length <= MAX_PREFIX_LENGTH)
        memcpy(folding->text + folding->length, text.data, text.length);
    folding->length += text.length;
}

static size_t span(struct bytes text, int (*belongs)(int))
{
    size_t length = 0;
    while (length < text.length && belongs((unsigned char)text.data[length]))
        length++;
    return length;
}

static size_t uuid_length(struct bytes text)
{
    struct bytes shape = BYTES(UUID_SHAPE);
    if (text.length < shape.length)
        return 0;
    for (size_t i = 0; i < shape.length; i++)
        if (shape.data[i] == '-' ? text.data[i] != '-' : !isxdigit((unsigned char)text.data[i]))
            return 0;
    return shape.length;
}

/* A number, a hash in hexadecimal, or a random token such as a ULID. */
static bool is_id(struct bytes word)
{
    size_t numbers = 0;
    for (size_t i = 0; i < word.length; i++)
        numbers +=
            isdigit((unsigned char)word.data[i]) && (i == 0 || isalpha((unsigned char)word.data[i - 1]));
    return (word.length > 0 && span(word, isdigit) == word.length) ||
           (word.length >= MIN_HEX_LENGTH && span(word, isxdigit) == word.length) ||
           (word.length >= MIN_TOKEN_LENGTH && numbers >= 2);
}

/* Of the id that `text` begins with, or 0. Ids joined as in a date or an IP address are one. */
static size_t id_length(struct bytes text)
{
    size_t end = 0;
    for (size_t start = 0; start < text.length; start = end + 1) {
        struct bytes rest = bytes_skip(text, start);
        size_t length = uuid_length(rest);
        if (length == 0) {
            length = span(rest, isalnum);
            if (!is_id((struct bytes){rest.data, length}))
                break;
        }
        end = start + length;
        if (end < text.length && text.data[end] != '-' && text.data[end] != '.')
            break;
    }
    return end;
}

static void put_id(struct folding *folding)
{
    put(folding, BYTES("*"));
    folding->has_id = true;
}

/* Folds only long numbers, as in order10023. */
static void put_word(struct folding *folding, struct bytes word)
{
    while (word.length > 0) {
        size_t digits = span(word, isdigit);
        size_t length = digits > 0 ? digits : span(word, isalpha);
        if (digits >= MIN_NUMBER_IN_WORD)
            put_id(folding);
        else
            put(folding, (struct bytes){word.data, length});
        word = bytes_skip(word, length);
    }
}

static void put_segment(struct folding *folding, struct bytes rest)
{
    while (rest.length > 0 && folding->length <= MAX_PREFIX_LENGTH) {
        size_t length = id_length(rest);
        if (length > 0) {
            put_id(folding);
        } else if ((length = span(rest, isalnum)) > 0) {
            put_word(folding, (struct bytes){rest.data, length});
        } else {
            length = 1;
            put(folding, (struct bytes){rest.data, length});
        }
        rest = bytes_skip(rest, length);
    }
}

void prefixes_of_key(struct bytes key, struct bytes separator, struct prefixes *out)
{
    struct folding folding = {.text = out->text};
    out->count = 0;
    out->has_more = false;
    while (key.length > 0) {
        struct bytes searched = bytes_skip(key, uuid_length(key)); /* which stays whole if `-` separates */
        const char *found = memmem(searched.data, searched.length, separator.data, separator.length);
        struct bytes segment = {key.data, found ? (size_t)(found - key.data) : key.length};
        put_segment(&folding, segment);
        if (found)
            put(&folding, separator);
        else if (!folding.has_id || id_length(segment) == segment.length)
            return; /* it would stand for one key, or say no more than its parent */

        if (out->count == MAX_PREFIX_DEPTH || folding.length > MAX_PREFIX_LENGTH) {
            out->has_more = found != NULL;
            return;
        }
        out->lengths[out->count++] = folding.length;
        key = bytes_skip(key, segment.length + (found ? separator.length : 0));
    }
}
