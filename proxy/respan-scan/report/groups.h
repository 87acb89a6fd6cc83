/* Keys added up by a name, such as their prefix or hash tag, in bounded memory. No I/O.
 *
 * When there are too many names, the lighter half is dropped. A name that comes after that may have been
 * among them, so it is credited with the most that a dropped one can have had. That is the Space-Saving
 * algorithm, in batches: a name with more bytes than `most_bytes_dropped` is there at the end, however late
 * its keys came. */
#pragma once

#include "base/table.h"
#include "respan-scan/record.h"

enum {
    GROUP_NAME_SIZE = 256,
    GROUP_BUCKETS = 16384,
};

struct figures {
    uint64_t keys, bytes, keys_without_ttl, bytes_without_ttl;
};

void figures_add(struct figures *figures, const struct record *record);

struct group {
    struct table_entry entry;
    struct bytes name; /* at most its first GROUP_NAME_SIZE bytes */
    bool name_is_cut;
    uint16_t bucket;
    uint16_t slot;              /* of its first key */
    unsigned depth;             /* the number of its ancestors */
    const struct group *parent; /* has all of this one's keys, and so is never dropped before it */
    struct figures figures;     /* since it was last made, so never too high */
    uint64_t most_bytes_missed; /* before that. With 0 the figures are exact */
    char storage[];
};

/* Zeroed but for its limit, it is ready. It owns the groups. */
struct groups {
    size_t limit;
    struct group **all;
    size_t count, capacity;
    uint64_t most_bytes_dropped;
    struct table buckets[GROUP_BUCKETS]; /* the hash is for speed, and the trees for names that defeat it */
};

void groups_free(struct groups *groups);

/* Adds a key to the group of that name, which is made if need be. `parent`, or NULL, has had the key already.
 */
const struct group *groups_add(struct groups *groups, struct bytes name, const struct group *parent,
                               const struct record *record);

/* For groups that are never trimmed, and so add up to the total. Past the limit, a new name counts as "". */
const struct group *groups_add_exactly(struct groups *groups, struct bytes name, const struct record *record);

/* Keeps to the limit. Call it between keys; it ends the life of pointers to groups. */
void groups_trim(struct groups *groups);

/* Puts the heaviest first, and a parent before its children. */
void groups_sort(struct groups *groups);

/* Returns the first `count` of sorted groups with each followed by its descendants. The caller frees it. */
const struct group **groups_as_tree(const struct groups *groups, size_t count);
