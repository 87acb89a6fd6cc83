/* The prefixes of one key, with its ids folded into `*`. No I/O.
 *
 *     cache:page:7        cache:  cache:page:
 *     {user:42}:inbox     {user:  {user:*}:  {user:*}:inbox
 *
 * The whole key is the last of them if it has an id, since many keys can then share that shape. */
#pragma once

#include "base/bytes.h"

enum {
    MAX_PREFIX_DEPTH = 16,
    MAX_PREFIX_LENGTH = 256,
};

struct prefixes {
    char text[MAX_PREFIX_LENGTH];
    size_t lengths[MAX_PREFIX_DEPTH]; /* each prefix is that much of `text` */
    size_t count;
    bool has_more; /* the key has prefixes beyond the limits */
};

/* `separator` is not empty. */
void prefixes_of_key(struct bytes key, struct bytes separator, struct prefixes *out);
