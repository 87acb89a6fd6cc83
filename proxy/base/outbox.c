#include "base/outbox.h"

enum {
    SMALLEST_COPY_BYTES = (2 << 10) - sizeof(struct block),
    LARGEST_COPY_BYTES = (64 << 10) - sizeof(struct block),
};

struct segment {
    struct segment *next;
    struct block *block;
    char *data;
    size_t length;
    size_t room; /* free bytes after the data; 0 in a shared block */
};

static struct segment *add_segment(struct outbox *outbox, struct block *block, size_t offset, size_t room)
{
    struct segment *segment = pool_take(sizeof *segment);
    *segment = (struct segment){.block = block, .data = block->data + offset, .room = room};
    *(outbox->last ? &outbox->last->next : &outbox->first) = segment;
    outbox->last = segment;
    return segment;
}

void outbox_append(struct outbox *outbox, struct slice lent)
{
    struct bytes bytes = lent.bytes;
    struct segment *last = outbox->last;
    if (bytes.length == 0)
        return;
    if (lent.block && slice_is_worth_sharing(lent)) {
        lent.block->references++;
        last = add_segment(outbox, lent.block, (size_t)(bytes.data - lent.block->data), 0);
    } else {
        if (!last || last->room < bytes.length) {
            size_t usual = last && last->room > 0
                               ? MIN_OF(last->block->capacity * 4, (size_t)LARGEST_COPY_BYTES)
                               : SMALLEST_COPY_BYTES;
            struct block *block = block_new(MAX_OF(bytes.length, usual));
            last = add_segment(outbox, block, 0, block->capacity);
        }
        memcpy(last->data + last->length, bytes.data, bytes.length);
        last->room -= bytes.length;
    }
    last->length += bytes.length;
    outbox->length += bytes.length;
}

size_t outbox_gather(const struct outbox *outbox, struct iovec *vectors, size_t most)
{
    size_t count = 0;
    for (const struct segment *segment = outbox->first; segment && count < most; segment = segment->next)
        vectors[count++] = (struct iovec){segment->data, segment->length};
    return count;
}

void outbox_consume(struct outbox *outbox, size_t count)
{
    outbox->length -= count;
    while (outbox->first && count >= outbox->first->length) {
        struct segment *segment = outbox->first;
        count -= segment->length;
        outbox->first = segment->next;
        block_release(segment->block);
        pool_give(segment, sizeof *segment);
    }
    if (outbox->first) {
        outbox->first->data += count;
        outbox->first->length -= count;
    } else {
        outbox->last = NULL;
    }
}
