#include "respan-scan/report/groups.h"

#include "base/list.h"
#include "base/memory.h"

void figures_add(struct figures *figures, const struct record *record)
{
    figures->keys++;
    figures->bytes += record->size;
    if (record->ttl_ms == RECORD_NO_TTL) {
        figures->keys_without_ttl++;
        figures->bytes_without_ttl += record->size;
    }
}

void groups_free(struct groups *groups)
{
    for (size_t i = 0; i < GROUP_BUCKETS; i++)
        table_clear(&groups->buckets[i]);
    for (size_t i = 0; i < groups->count; i++)
        free(groups->all[i]);
    free(groups->all);
}

static uint16_t bucket_of(struct bytes identity)
{
    return bytes_hash(identity, 0) % GROUP_BUCKETS;
}

static struct group *find_group(const struct groups *groups, struct bytes identity)
{
    struct table_entry *found = table_find(&groups->buckets[bucket_of(identity)], identity);
    return found ? CONTAINER_OF(found, struct group, entry) : NULL;
}

static struct group *make_group(struct groups *groups, struct bytes identity)
{
    struct group *group = memory_new(sizeof *group + identity.length);
    memcpy(group->storage, identity.data, identity.length);
    group->entry.key = (struct bytes){group->storage, identity.length};
    group->name = (struct bytes){group->storage, MIN_OF(identity.length, GROUP_NAME_SIZE)};
    group->name_is_cut = identity.length > GROUP_NAME_SIZE;
    group->most_bytes_missed = groups->most_bytes_dropped;

    if (groups->count == groups->capacity) {
        groups->capacity = groups->capacity * 2 + 16;
        groups->all = memory_resize(groups->all, groups->capacity * sizeof(struct group *));
    }
    groups->all[groups->count++] = group;
    group->bucket = bucket_of(identity);
    table_add(&groups->buckets[group->bucket], &group->entry);
    return group;
}

const struct group *groups_add(struct groups *groups, struct bytes name, const struct group *parent,
                               const struct record *record)
{
    /* Long names that begin alike are told apart by a hash. */
    char shortened[GROUP_NAME_SIZE + sizeof(uint64_t)];
    if (name.length > GROUP_NAME_SIZE) {
        uint64_t hash = bytes_hash(name, 0);
        memcpy(shortened, name.data, GROUP_NAME_SIZE);
        memcpy(shortened + GROUP_NAME_SIZE, &hash, sizeof hash);
        name = (struct bytes){shortened, sizeof shortened};
    }
    struct group *group = find_group(groups, name);
    if (!group) {
        group = make_group(groups, name);
        group->slot = record->slot;
        group->parent = parent;
        group->depth = parent ? parent->depth + 1 : 0;
    }
    figures_add(&group->figures, record);
    return group;
}

const struct group *groups_add_exactly(struct groups *groups, struct bytes name, const struct record *record)
{
    bool fits = name.length > 0 && (groups->count < groups->limit || find_group(groups, name));
    return groups_add(groups, fits ? name : BYTES(""), NULL, record);
}

static int descending(uint64_t a, uint64_t b)
{
    return (a < b) - (a > b);
}

static uint64_t most_bytes(const struct group *group)
{
    return group->figures.bytes + group->most_bytes_missed;
}

static int by_number(const void *a, const void *b)
{
    return descending(*(const uint64_t *)a, *(const uint64_t *)b);
}

static uint64_t median_of_most_bytes(const struct groups *groups)
{
    uint64_t *weights = memory_array(groups->count, sizeof *weights);
    for (size_t i = 0; i < groups->count; i++)
        weights[i] = most_bytes(groups->all[i]);
    qsort(weights, groups->count, sizeof *weights, by_number);
    uint64_t median = weights[groups->count / 2];
    free(weights);
    return median;
}

void groups_trim(struct groups *groups)
{
    if (groups->count < groups->limit)
        return;
    groups->most_bytes_dropped = median_of_most_bytes(groups);
    size_t kept = 0;
    for (size_t i = 0; i < groups->count; i++) {
        struct group *group = groups->all[i];
        if (most_bytes(group) > groups->most_bytes_dropped) {
            groups->all[kept++] = group;
        } else { /* ties too, since a child may weigh as much as its parent */
            table_remove(&groups->buckets[group->bucket], &group->entry);
            free(group);
        }
    }
    groups->count = kept;
}

static int compare_weights(const struct group *a, const struct group *b)
{
    int order = descending(a->figures.bytes, b->figures.bytes);
    if (order == 0)
        order = descending(b->depth, a->depth);
    return order != 0 ? order : bytes_compare(a->entry.key, b->entry.key);
}

static int by_weight(const void *a, const void *b)
{
    return compare_weights(*(struct group *const *)a, *(struct group *const *)b);
}

void groups_sort(struct groups *groups)
{
    if (groups->count > 0)
        qsort(groups->all, groups->count, sizeof(struct group *), by_weight);
}

/* Two groups stand as the siblings do from which they descend. */
static int by_place_in_tree(const void *first, const void *second)
{
    const struct group *a = *(const struct group *const *)first;
    const struct group *b = *(const struct group *const *)second;
    int ancestor_first = descending(b->depth, a->depth);
    while (a->depth > b->depth)
        a = a->parent;
    while (b->depth > a->depth)
        b = b->parent;
    if (a == b)
        return ancestor_first;
    while (a->parent != b->parent) {
        a = a->parent;
        b = b->parent;
    }
    return compare_weights(a, b);
}

const struct group **groups_as_tree(const struct groups *groups, size_t count)
{
    const struct group **tree = memory_array(count + 1, sizeof(struct group *));
    for (size_t i = 0; i < count; i++)
        tree[i] = groups->all[i];
    qsort(tree, count, sizeof(struct group *), by_place_in_tree);
    return tree;
}
