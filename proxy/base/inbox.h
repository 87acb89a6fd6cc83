/* Bytes received and not yet used, in one piece. It holds no memory while empty. A zeroed inbox is ready. */
#pragma once

#include "base/block.h"

struct inbox {
    struct block *block;
    size_t start, end;
    size_t wanted; /* how long the first frame is known to be at least; only a hint */
};

/* Returns room for the next read. It grows with the bytes held, never with `wanted` alone. */
char *inbox_reserve(struct inbox *inbox, size_t *room);

/* Call when done with the bytes for now: gives up memory that the rest does not need. */
void inbox_settle(struct inbox *inbox);

void inbox_free(struct inbox *inbox);

static inline size_t inbox_length(const struct inbox *inbox)
{
    return inbox->end - inbox->start;
}

static inline size_t inbox_capacity(const struct inbox *inbox)
{
    return inbox->block ? inbox->block->capacity : 0;
}

/* Lent until the next reserve, settle or free. */
static inline struct slice inbox_peek(const struct inbox *inbox)
{
    return (struct slice){{inbox->block ? inbox->block->data + inbox->start : "", inbox_length(inbox)},
                          inbox->block};
}

static inline void inbox_consume(struct inbox *inbox, size_t count)
{
    inbox->start += count;
    inbox->wanted = 0;
}
