#include "base/table.h"

#include <search.h>
#include <stdlib.h>

static int compare(const void *a, const void *b)
{
    return bytes_compare(((const struct table_entry *)a)->key, ((const struct table_entry *)b)->key);
}

struct table_entry *table_find(const struct table *table, struct bytes key)
{
    struct table_entry wanted = {key};
    struct table_entry **found = tfind(&wanted, &table->root, compare);
    return found ? *found : NULL;
}

void table_add(struct table *table, struct table_entry *entry)
{
    if (!tsearch(entry, &table->root, compare))
        abort();
    table->count++;
}

void table_remove(struct table *table, struct table_entry *entry)
{
    tdelete(entry, &table->root, compare);
    table->count--;
}

static void leave_alone(void *entry)
{
    (void)entry;
}

void table_clear(struct table *table)
{
    tdestroy(table->root, leave_alone);
    *table = (struct table){0};
}
