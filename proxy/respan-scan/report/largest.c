#include "respan-scan/report/largest.h"

#include "base/memory.h"

void largest_free(struct largest *largest)
{
    while (largest->count > 0)
        free(largest->keys[--largest->count]);
}

/* Copies `text` to `*storage`, and moves that on. */
static struct bytes keep(char **storage, struct bytes text)
{
    struct bytes copy = {*storage, text.length};
    if (text.length > 0)
        memcpy(*storage, text.data, text.length);
    *storage += text.length;
    return copy;
}

static struct large_key *copy_record(const struct record *record, uint64_t hash)
{
    struct bytes key = {record->key.data, MIN_OF(record->key.length, LARGEST_KEY_SIZE)};
    struct large_key *copy =
        memory_new(sizeof *copy + key.length + record->type.length + record->node.length);
    char *storage = copy->storage;
    copy->record = *record;
    copy->record.key = keep(&storage, key);
    copy->record.type = keep(&storage, record->type);
    copy->record.node = keep(&storage, record->node);
    copy->key_length = record->key.length;
    copy->hash = hash;
    return copy;
}

void largest_offer(struct largest *largest, const struct record *record, uint64_t hash)
{
    if (largest->count == LARGEST_COUNT && record->size <= largest->keys[LARGEST_COUNT - 1]->record.size)
        return;
    for (size_t i = 0; i < largest->count; i++)
        if (largest->keys[i]->hash == hash)
            return;
    if (largest->count == LARGEST_COUNT)
        free(largest->keys[--largest->count]);

    size_t place = largest->count++;
    for (; place > 0 && largest->keys[place - 1]->record.size < record->size; place--)
        largest->keys[place] = largest->keys[place - 1];
    largest->keys[place] = copy_record(record, hash);
}
