#include "paging/page.h"

#include "base/memory.h"
#include "resp/value.h"
#include "resp/write.h"

enum {
    SMALLEST_CAPACITY = 64
};

/* Open addressing, at most half full. */
struct key_entry {
    size_t offset;   /* in the set's page */
    uint32_t length; /* 0 for a free entry */
    uint32_t hash;
};

/* Returns the key's entry, or the free one where it belongs. */
static struct key_entry *find(const struct key_set *set, struct bytes bulk, uint32_t hash)
{
    for (size_t i = hash;; i++) {
        struct key_entry *entry = &set->entries[i & (set->capacity - 1)];
        struct bytes held = {set->keys.bulks.data + entry->offset, entry->length};
        if (entry->length == 0 || (entry->hash == hash && bytes_equal(held, bulk)))
            return entry;
    }
}

static void grow(struct key_set *set)
{
    struct key_entry *old = set->entries;
    size_t old_capacity = set->capacity;
    set->capacity = MAX_OF(old_capacity * 2, (size_t)SMALLEST_CAPACITY);
    set->entries = memory_array(set->capacity, sizeof *set->entries);
    buffer_reserve(&set->keys.bulks, 0);
    for (size_t i = 0; i < old_capacity; i++)
        if (old[i].length > 0)
            *find(set, BYTES(""), old[i].hash) = old[i];
    free(old);
}

void key_set_add(struct key_set *set, struct bytes bulk)
{
    if (set->keys.count * 2 >= set->capacity)
        grow(set);
    uint32_t hash = (uint32_t)bytes_hash(bulk, set->seed);
    struct key_entry *entry = find(set, bulk, hash);
    if (entry->length > 0)
        return;
    *entry = (struct key_entry){set->keys.bulks.length, (uint32_t)bulk.length, hash};
    page_add(&set->keys, bulk);
}

void key_set_free(struct key_set *set)
{
    page_free(&set->keys);
    free(set->entries);
    *set = (struct key_set){0};
}

void page_append(struct page *page, const struct page *more)
{
    buffer_append(&page->bulks, buffer_bytes(&more->bulks));
    page->count += more->count;
}

void page_subtract(struct page *page, struct page_mark mark, const struct key_set *set)
{
    if (set->keys.count == 0)
        return;
    struct bytes rest = bytes_skip(buffer_bytes(&page->bulks), mark.length);
    while (rest.length > 0) {
        struct bytes bulk = resp_next(&rest).whole;
        if (find(set, bulk, (uint32_t)bytes_hash(bulk, set->seed))->length > 0)
            continue;
        memmove(page->bulks.data + mark.length, bulk.data, bulk.length);
        mark.length += bulk.length;
        mark.count++;
    }
    page_cut(page, mark);
}

void page_write(const struct page *page, struct buffer *out)
{
    resp_array(out, page->count);
    buffer_append(out, buffer_bytes(&page->bulks));
}

void page_write_with_cursor(const struct page *page, uint64_t cursor, struct buffer *out)
{
    resp_array(out, 2);
    resp_bulk_number(out, cursor);
    page_write(page, out);
}

void page_free(struct page *page)
{
    buffer_free(&page->bulks);
    page->count = 0;
}
