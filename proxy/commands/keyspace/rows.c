/* Commands whose keys may cross slots, and those that see every key. Any other with keys needs no row. */
#include "commands/keyspace/flush.h"
#include "commands/keyspace/keys.h"
#include "commands/keyspace/scan.h"
#include "commands/keyspace/scan_host.h"
#include "commands/keyspace/sets.h"
#include "commands/keyspace/split.h"
#include "session/family.h"
#include "session/merges.h"

#define NOT_ATOMIC "Across slots it is not atomic."
#define COMPUTED "Across slots the proxy computes it, from reads that are not simultaneous."
#define GUARDED "The cursor is the proxy's. If the key moves or fails over, the iteration starts again."
#define NO_PATTERNS "The nodes refuse BY and GET patterns."

static const struct builtin rows[] = {
    {"mget", WAY_SPLIT, split_mget, .note = NOT_ATOMIC},
    {"mset", WAY_SPLIT, split_mset, .note = NOT_ATOMIC},
    {"del", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"unlink", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"exists", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"touch", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"sinter", WAY_SPLIT, sets_intersect, .note = COMPUTED},
    {"sunion", WAY_SPLIT, sets_unite, .note = COMPUTED},
    {"sdiff", WAY_SPLIT, sets_subtract, .note = COMPUTED},
    {"sintercard", WAY_SPLIT, sets_count_intersection, .traits = TRAIT_ALONE,
     .note = COMPUTED " It needs the right to SINTER."},
    {"xread", WAY_SPLIT, split_xread, .note = "With BLOCK, the streams must share a slot."},
    {"sort", WAY_SLOT, .note = NO_PATTERNS},
    {"sort_ro", WAY_SLOT, .note = NO_PATTERNS},
    {"scan", WAY_SCAN, scan_scan, .traits = TRAITS_DATA, .note = "The cursor is the proxy's."},
    {"keys", WAY_SCAN, keys_run, .traits = TRAITS_DATA,
     .right =
         RIGHT("KEYS *", .cheapest = "KEYS {respan}no-such-key", .kind = PROBE_DRY_RUN, .each_time = true),
     .note = "It is a scan, not a snapshot."},
    {"sscan", WAY_SCAN, scan_collection, .traits = TRAITS_DATA, .note = GUARDED},
    {"hscan", WAY_SCAN, scan_collection, .traits = TRAITS_DATA,
     .note = GUARDED " NOVALUES works on every version."},
    {"zscan", WAY_SCAN, scan_collection, .traits = TRAITS_DATA, .note = GUARDED},
    {"dbsize", WAY_PRIMARIES, .merge = merge_sum, .traits = TRAITS_DATA | TRAIT_FRESH},
    {"randomkey", WAY_PRIMARIES, .merge = merge_random, .traits = TRAITS_DATA,
     .note = "Each primary with keys is as likely as any other."},
    {"flushall", WAY_PRIMARIES, .merge = merge_first, .traits = TRAITS_DATA | TRAITS_CHANGE,
     .note = "The primaries are not flushed at one instant."},
    {"flushdb", WAY_PRIMARIES, flush_database, merge_first, TRAITS_DATA | TRAITS_CHANGE,
     .note = "The primaries are not flushed at one instant. It is refused after a refused SELECT."},
    {"proxy|scan", WAY_LOCAL, scan_proxy, .traits = TRAIT_ALONE,
     .right = RIGHT("SCAN 0 COUNT 1", .kind = PROBE_ANY_KEYS), .arity = -3},
    {"proxy|repeats", WAY_LOCAL, scan_repeats, .traits = TRAIT_ALONE, .arity = 2},
    {"swapdb", WAY_REFUSED, .note = "no cluster can swap databases"},
};

static struct feature *const features[] = {&scan_feature};

const struct family keyspace_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
