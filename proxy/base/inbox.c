#include "base/inbox.h"

#include "base/memory.h"

enum {
    READ_BYTES = (128 << 10) - sizeof(struct block),
    LEAST_ROOM = 16 << 10,
    LARGEST_GROWTH = 32,  /* times the bytes held, when more is known to come */
    HUGE_BYTES = 4 << 20, /* beyond the pool's sizes, where realloc moves pages instead of bytes */
    SMALL_REST = 8 << 10,
};

static void move_to_new_block(struct inbox *inbox, size_t capacity)
{
    struct slice held = inbox_peek(inbox);
    inbox->block = block_new(capacity);
    memcpy(inbox->block->data, held.bytes.data, held.bytes.length);
    inbox->start = 0;
    inbox->end = held.bytes.length;
    block_release(held.block);
}

static void grow(struct inbox *inbox)
{
    size_t held = inbox_length(inbox);
    size_t capacity =
        MAX_OF(held * 2, MIN_OF(inbox->wanted + LEAST_ROOM, MIN_OF(held * LARGEST_GROWTH, HUGE_BYTES)));
    struct block *block = inbox->block;
    if (block && block->capacity > HUGE_BYTES && block->references == 1 && inbox->start == 0) {
        pool_account((ptrdiff_t)(capacity - block->capacity));
        inbox->block = memory_resize(block, sizeof *block + capacity);
        inbox->block->capacity = capacity;
    } else {
        move_to_new_block(inbox, MAX_OF(capacity, (size_t)READ_BYTES));
    }
}

char *inbox_reserve(struct inbox *inbox, size_t *room)
{
    if (!inbox->block || inbox->block->capacity - inbox->end < LEAST_ROOM)
        grow(inbox);
    *room = inbox->block->capacity - inbox->end;
    /* Stop soon after a large frame, so that little of the next one has to move to another block. */
    if (inbox->wanted > READ_BYTES && inbox->wanted > inbox_length(inbox))
        *room = MIN_OF(*room, inbox->wanted - inbox_length(inbox) + LEAST_ROOM);
    return inbox->block->data + inbox->end;
}

void inbox_settle(struct inbox *inbox)
{
    size_t held = inbox_length(inbox);
    if (held == 0)
        inbox_free(inbox);
    else if (held < SMALL_REST && inbox->block->capacity >= READ_BYTES)
        move_to_new_block(inbox, held);
}

void inbox_free(struct inbox *inbox)
{
    block_release(inbox->block);
    *inbox = (struct inbox){0};
}
