/* The arguments of SCAN, SSCAN, HSCAN and ZSCAN, and a node's answer to them. No I/O. */
#pragma once

#include "base/buffer.h"
#include "resp/value.h"

enum {
    QUERY_DEFAULT_COUNT = 10
};

#define INVALID_CURSOR "ERR invalid cursor"

enum query_subject {
    QUERY_KEYS,
    QUERY_SET,
    QUERY_HASH,
    QUERY_SORTED_SET
};

/* It owns none of its bytes. */
struct query {
    enum query_subject subject;
    int32_t database; /* of QUERY_KEYS; its caller sets it */
    struct bytes key; /* the collection's */
    uint64_t cursor;
    uint64_t count;
    struct bytes pattern; /* `*` if none was given */
    struct bytes type;
    bool has_type;
    bool names_only; /* NOVALUES or NOSCORES */
};

/* `words` follow the command's name, and reach at least to the cursor. Returns NULL, or a server's error. */
const char *query_parse(enum query_subject subject, const struct bytes *words, size_t count,
                        struct query *out);

/* Copies the query's bytes into the empty `storage`, and points the query there. */
void query_detach(struct query *query, struct buffer *storage);

/* Whether it has a pattern or a type, so that a node may look at many keys for each that it gives. */
bool query_is_search(const struct query *query);

/* Whether both select the same keys. */
bool query_selects_same(const struct query *a, const struct query *b);

/* Appends the command for a node, with that node's cursor. Not every node knows `names_only`: it
 * is left out. */
void query_write(const struct query *query, uint64_t cursor, uint64_t count, struct buffer *out);

/* Fails unless `reply`, which is one whole value, is a cursor and an array. */
bool query_read_answer(struct bytes reply, uint64_t *cursor, struct resp_value *elements);
