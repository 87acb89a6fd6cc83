#include "respan-scan/report/ids.h"

#include <ctype.h>

#define UUID_SHAPE "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"

/* Below these lengths it is more likely a name, such as sha256, cafe42 or oauth2token. */
enum {
    MIN_HEX_LENGTH = 8,
    MIN_BASE64_LENGTH = 14,
    MIN_TOKEN_LENGTH = 16,
};

enum {
    MIN_NAME_LENGTH = 3,
    MAX_LOOKAHEAD = 256, /* so that each word of a huge key does not cost all of it */
};

static int is_of_base64(int byte)
{
    return isalnum(byte) || byte == '-' || byte == '_' || byte == '+' || byte == '=';
}

static int is_of_email(int byte)
{
    return is_of_base64(byte) || byte == '.';
}

static int is_of_time(int byte)
{
    return isdigit(byte) || byte == 'T' || byte == 'Z';
}

size_t ids_span(struct bytes text, int (*belongs)(int))
{
    size_t length = 0;
    while (length < text.length && belongs((unsigned char)text.data[length]))
        length++;
    return length;
}

static struct bytes run_ahead(struct bytes text, int (*belongs)(int))
{
    text.length = MIN_OF(text.length, MAX_LOOKAHEAD);
    return (struct bytes){text.data, ids_span(text, belongs)};
}

size_t ids_uuid_length(struct bytes text)
{
    struct bytes shape = BYTES(UUID_SHAPE);
    if (text.length < shape.length)
        return 0;
    for (size_t i = 0; i < shape.length; i++)
        if (shape.data[i] == '-' ? text.data[i] != '-' : !isxdigit((unsigned char)text.data[i]))
            return 0;
    return shape.length;
}

static size_t email_length(struct bytes text)
{
    size_t user = run_ahead(text, is_of_email).length;
    if (user == 0 || user == text.length || text.data[user] != '@')
        return 0;
    struct bytes domain = run_ahead(bytes_skip(text, user + 1), is_of_email);
    return bytes_contain(domain, ".") ? user + 1 + domain.length : 0;
}

/* Such as `get` or `User` in getUser. `text` is not empty. */
static size_t name_length(struct bytes text)
{
    size_t capital = isupper((unsigned char)text.data[0]) != 0;
    size_t length = capital + ids_span(bytes_skip(text, capital), islower);
    return length >= MIN_NAME_LENGTH ? length : 0;
}

/* Its case changes as in camel case, but it is not made of names. */
static bool looks_random(struct bytes token)
{
    size_t humps = 0;
    for (size_t i = 1; i < token.length; i++)
        humps += isupper((unsigned char)token.data[i]) && islower((unsigned char)token.data[i - 1]);
    size_t in_names = 0;
    for (struct bytes rest = token; rest.length > 0;) {
        size_t length = name_length(rest);
        in_names += length;
        rest = bytes_skip(rest, MAX_OF(length, 1));
    }
    return humps >= 2 && 2 * in_names <= token.length;
}

/* A name in front of it is no part of it, as in cus_Qx7bRkWpZL3mTd. */
static size_t base64_length(struct bytes text)
{
    struct bytes token = run_ahead(text, is_of_base64);
    if (token.length < MIN_BASE64_LENGTH)
        return 0;
    size_t first = ids_span(token, isalnum);
    bool is_named =
        first >= MIN_NAME_LENGTH && (name_length(token) == first || ids_span(token, isupper) == first);
    return !is_named && looks_random(token) ? ids_span(text, is_of_base64) : 0;
}

/* A number, a time such as 01T06, a hash in hexadecimal, or a random token such as a ULID. */
static bool is_id(struct bytes word)
{
    size_t numbers = 0;
    for (size_t i = 0; i < word.length; i++)
        numbers +=
            isdigit((unsigned char)word.data[i]) && (i == 0 || isalpha((unsigned char)word.data[i - 1]));
    return (ids_span(word, isdigit) > 0 && ids_span(word, is_of_time) == word.length) ||
           (word.length >= MIN_HEX_LENGTH && ids_span(word, isxdigit) == word.length) ||
           (word.length >= MIN_TOKEN_LENGTH && numbers >= 2);
}

static size_t joined_length(struct bytes text)
{
    size_t end = 0;
    for (size_t start = 0; start < text.length; start = end + 1) {
        struct bytes rest = bytes_skip(text, start);
        size_t length = ids_uuid_length(rest);
        if (length == 0) {
            length = ids_span(rest, isalnum);
            if (!is_id((struct bytes){rest.data, length}))
                break;
        }
        end = start + length;
        if (end < text.length && text.data[end] != '-' && text.data[end] != '.')
            break;
    }
    return end;
}

size_t ids_length(struct bytes text)
{
    size_t length = email_length(text);
    if (length == 0)
        length = base64_length(text);
    return length > 0 ? length : joined_length(text);
}
