#include "base/bytes.h"

#include <strings.h>

bool bytes_is(struct bytes text, const char *word)
{
    return text.length == strlen(word) &&
           (text.length == 0 || strncasecmp(text.data, word, text.length) == 0);
}

bool bytes_is_keyword(struct bytes text, const char *keyword)
{
    size_t length = strlen(keyword);
    if (text.length > length && text.data[length] == '\0')
        text.length = length;
    return bytes_is(text, keyword);
}

bool bytes_contain(struct bytes text, const char *part)
{
    return text.length > 0 && memmem(text.data, text.length, part, strlen(part)) != NULL;
}

int bytes_compare(struct bytes a, struct bytes b)
{
    size_t common = MIN_OF(a.length, b.length);
    int order = common > 0 ? memcmp(a.data, b.data, common) : 0;
    return order != 0 ? order : (a.length > b.length) - (a.length < b.length);
}

struct bytes bytes_split(struct bytes *rest, char separator)
{
    struct bytes head = *rest;
    if (head.length == 0)
        return head;
    const char *found = memchr(head.data, separator, head.length);
    if (found)
        head.length = (size_t)(found - head.data);
    *rest = bytes_skip(*rest, head.length + (found ? 1 : 0));
    return head;
}

bool bytes_to_uint64(struct bytes text, uint64_t *out)
{
    uint64_t value = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned digit = (unsigned char)text.data[i] - (unsigned)'0';
        if (digit > 9 || __builtin_mul_overflow(value, 10, &value) ||
            __builtin_add_overflow(value, digit, &value))
            return false;
    }
    *out = value;
    return text.length > 0;
}

bool bytes_to_int64(struct bytes text, int64_t *out)
{
    bool negative = bytes_start_with(text, "-");
    struct bytes digits = negative ? bytes_skip(text, 1) : text;
    uint64_t magnitude = 0;
    if (!bytes_to_uint64(digits, &magnitude) || (digits.data[0] == '0' && text.length > 1))
        return false;
    if (magnitude > (uint64_t)INT64_MAX + negative)
        return false;
    *out = (int64_t)(negative ? 0 - magnitude : magnitude);
    return true;
}

bool bytes_to_string(struct bytes text, char *out, size_t size)
{
    out[0] = '\0';
    if (text.length == 0)
        return true;
    if (text.length >= size || memchr(text.data, '\0', text.length))
        return false;
    memcpy(out, text.data, text.length);
    out[text.length] = '\0';
    return true;
}

/* FNV-1a, then a finaliser so that every bit of the result depends on every byte. */
uint64_t bytes_hash(struct bytes text, uint64_t seed)
{
    uint64_t hash = seed ^ 0xcbf29ce484222325U;
    for (size_t i = 0; i < text.length; i++)
        hash = (hash ^ (unsigned char)text.data[i]) * 0x100000001b3U;
    hash = (hash ^ (hash >> 32)) * 0xd6e8feb86659fd93U;
    hash = (hash ^ (hash >> 32)) * 0xd6e8feb86659fd93U;
    return hash ^ (hash >> 32);
}
