/* Counted, pooled memory, so that a large value passes from one socket to another without a copy.
 * A block stays on the thread that made it. */
#pragma once

#include "base/bytes.h"
#include "base/pool.h"

struct block {
    size_t references, capacity;
    char data[];
};

/* Bytes, and the block that they lie in. Where a slice is only lent, `block` may be NULL. */
struct slice {
    struct bytes bytes;
    struct block *block;
};

/* Holds at least `capacity` bytes, and starts with one reference. */
static inline struct block *block_new(size_t capacity)
{
    size_t size = pool_round(sizeof(struct block) + capacity);
    struct block *block = pool_take(size);
    block->references = 1;
    block->capacity = size - sizeof *block;
    return block;
}

static inline void block_release(struct block *block)
{
    if (block && --block->references == 0)
        pool_give(block, sizeof *block + block->capacity);
}

static inline struct slice slice_lend(struct bytes bytes)
{
    return (struct slice){bytes, NULL};
}

/* Small slices are copied, so a reference never pins more than eight times its own size. It needs a block. */
static inline bool slice_is_worth_sharing(struct slice slice)
{
    return slice.bytes.length >= 4096 && slice.bytes.length >= slice.block->capacity / 8;
}

/* Turns a lent slice into one that the caller owns. */
static inline struct slice slice_keep(struct slice lent)
{
    if (lent.block && slice_is_worth_sharing(lent)) {
        lent.block->references++;
        return lent;
    }
    struct block *block = block_new(lent.bytes.length);
    memcpy(block->data, lent.bytes.data, lent.bytes.length);
    return (struct slice){{block->data, lent.bytes.length}, block};
}

/* Takes a zeroed slice too, and leaves one. */
static inline void slice_release(struct slice *slice)
{
    block_release(slice->block);
    *slice = (struct slice){0};
}
