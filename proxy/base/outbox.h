/* Bytes waiting to be written. Small pieces are copied together and large ones are shared.
 * It holds no memory while empty. A zeroed outbox is ready. */
#pragma once

#include "base/block.h"

#include <sys/uio.h>

struct segment;

struct outbox {
    struct segment *first, *last;
    size_t length;
};

void outbox_append(struct outbox *outbox, struct slice lent);

/* Describes the first bytes in at most `most` vectors, and returns how many it used. */
size_t outbox_gather(const struct outbox *outbox, struct iovec *vectors, size_t most);

void outbox_consume(struct outbox *outbox, size_t count);
