#include "respan-scan/report/prefixes.h"

#include "respan-scan/report/ids.h"

#include <ctype.h>

enum {
    MIN_NUMBER_IN_WORD = 4, /* a shorter one is more likely part of a name, such as sha256 */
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

static void put_id(struct folding *folding)
{
    put(folding, BYTES("*"));
    folding->has_id = true;
}

/* Folds only long numbers, as in order10023. */
static void put_word(struct folding *folding, struct bytes word)
{
    while (word.length > 0) {
        size_t digits = ids_span(word, isdigit);
        size_t length = digits > 0 ? digits : ids_span(word, isalpha);
        if (digits >= MIN_NUMBER_IN_WORD)
            put_id(folding);
        else
            put(folding, (struct bytes){word.data, length});
        word = bytes_skip(word, length);
    }
}

/* A word at a time, with the byte that ends it. */
static void put_segment(struct folding *folding, struct bytes rest)
{
    while (rest.length > 0 && folding->length <= MAX_PREFIX_LENGTH) {
        size_t length = ids_length(rest);
        if (length > 0) {
            put_id(folding);
        } else {
            length = ids_span(rest, isalnum);
            put_word(folding, (struct bytes){rest.data, length});
        }
        if (length < rest.length && !isalnum((unsigned char)rest.data[length]))
            put(folding, (struct bytes){rest.data + length++, 1});
        rest = bytes_skip(rest, length);
    }
}

void prefixes_of_key(struct bytes key, struct bytes separator, struct prefixes *out)
{
    struct folding folding = {.text = out->text};
    out->count = 0;
    out->has_more = false;
    while (key.length > 0) {
        struct bytes searched =
            bytes_skip(key, ids_uuid_length(key)); /* which stays whole if `-` separates */
        const char *found = memmem(searched.data, searched.length, separator.data, separator.length);
        struct bytes segment = {key.data, found ? (size_t)(found - key.data) : key.length};
        put_segment(&folding, segment);
        if (found)
            put(&folding, separator);
        else if (!folding.has_id || ids_length(segment) == segment.length)
            return; /* it would stand for one key, or say no more than its parent */

        if (out->count == MAX_PREFIX_DEPTH || folding.length > MAX_PREFIX_LENGTH) {
            out->has_more = found != NULL;
            return;
        }
        out->lengths[out->count++] = folding.length;
        key = bytes_skip(key, segment.length + (found ? separator.length : 0));
    }
}
