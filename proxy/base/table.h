/* A set of entries ordered by their bytes, on the C library's balanced tree: no choice of keys slows it.
 * The caller embeds and owns each entry, and its key. A zeroed table is ready. */
#pragma once

#include "base/bytes.h"

struct table_entry {
    struct bytes key;
};

struct table {
    void *root;
    size_t count;
};

struct table_entry *table_find(const struct table *table, struct bytes key);

/* No entry with that key may be there yet. */
void table_add(struct table *table, struct table_entry *entry);

void table_remove(struct table *table, struct table_entry *entry);

/* Leaves it empty, without looking at its entries. */
void table_clear(struct table *table);
