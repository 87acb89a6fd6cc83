/* A view of bytes that something else owns. Keys, values and arguments are never C strings. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct bytes {
    const char *data;
    size_t length;
};

#define BYTES(literal) ((struct bytes){"" literal, sizeof(literal) - 1})
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define MIN_OF(a, b) ((a) < (b) ? (a) : (b))
#define MAX_OF(a, b) ((a) > (b) ? (a) : (b))

static inline struct bytes bytes_of(const char *text)
{
    return (struct bytes){text, strlen(text)};
}

static inline bool bytes_equal(struct bytes a, struct bytes b)
{
    return a.length == b.length && (a.length == 0 || memcmp(a.data, b.data, a.length) == 0);
}

static inline bool bytes_start_with(struct bytes text, const char *prefix)
{
    size_t length = strlen(prefix);
    return text.length >= length && memcmp(text.data, prefix, length) == 0;
}

/* `count` must not exceed the length. */
static inline struct bytes bytes_skip(struct bytes text, size_t count)
{
    return (struct bytes){text.data + count, text.length - count};
}

/* Compares without regard to ASCII case. */
bool bytes_is(struct bytes text, const char *word);

/* For a client's word. A server compares options as C strings, so to it "BLOCK\0x" is BLOCK. */
bool bytes_is_keyword(struct bytes text, const char *keyword);

bool bytes_contain(struct bytes text, const char *part);
int bytes_compare(struct bytes a, struct bytes b);

/* Returns what stands before the first `separator`, or everything, and moves `rest` past it. */
struct bytes bytes_split(struct bytes *rest, char separator);

/* As strict as a server: no spaces, plus sign or leading zeros, and no overflow. */
bool bytes_to_int64(struct bytes text, int64_t *out);

/* Digits only; leading zeros are allowed. */
bool bytes_to_uint64(struct bytes text, uint64_t *out);

/* Makes a C string. Fails, leaving an empty one, if `text` does not fit or holds a NUL. */
bool bytes_to_string(struct bytes text, char *out, size_t size);

/* The same on every machine and in every release. Not for tables that clients can fill. */
uint64_t bytes_hash(struct bytes text, uint64_t seed);

/* Adds a number to a hash, alike on every machine. Part of the cursor's stored format. */
static inline uint64_t hash_number(uint64_t hash, uint64_t number)
{
    hash = (hash ^ number) * 0x9e3779b97f4a7c15U + 1;
    hash = (hash ^ (hash >> 32)) * 0xd6e8feb86659fd93U;
    return hash ^ (hash >> 32);
}
