/* Keys as RESP bulk strings, ready to be sent, and sets of them. Zeroed, both are empty and ready. No I/O. */
#pragma once

#include "base/buffer.h"

struct page {
    struct buffer bulks;
    size_t count;
};

/* The end of a page at some moment. */
struct page_mark {
    size_t length, count;
};

struct key_set {
    struct page keys; /* in the order they came */
    struct key_entry *entries;
    size_t capacity;
    uint64_t seed; /* clients choose the keys, so set it to something random before the first one */
};

/* `bulk` is one key as it is on the wire. */
static inline void page_add(struct page *page, struct bytes bulk)
{
    buffer_append(&page->bulks, bulk);
    page->count++;
}

static inline struct page_mark page_end(const struct page *page)
{
    return (struct page_mark){page->bulks.length, page->count};
}

static inline void page_cut(struct page *page, struct page_mark mark)
{
    page->bulks.length = mark.length;
    page->count = mark.count;
}

void page_append(struct page *page, const struct page *more);

/* Removes the members of `set` that come after `mark`. */
void page_subtract(struct page *page, struct page_mark mark, const struct key_set *set);

/* Appends the keys as an array. */
void page_write(const struct page *page, struct buffer *out);

/* Appends the reply of SCAN. */
void page_write_with_cursor(const struct page *page, uint64_t cursor, struct buffer *out);

void page_free(struct page *page);

/* Does nothing if the key is already there. */
void key_set_add(struct key_set *set, struct bytes bulk);

void key_set_free(struct key_set *set);
