/* All that a report says, added up one key at a time in bounded memory. No I/O, and no locking. */
#pragma once

#include "cluster/slot.h"
#include "respan-scan/job.h"
#include "respan-scan/report/groups.h"
#include "respan-scan/report/largest.h"
#include "respan-scan/report/repeats.h"

enum {
    CENSUS_FIELDS = RECORD_KEY | RECORD_TYPE | RECORD_TTL | RECORD_SIZE | RECORD_SLOT | RECORD_NODE,
    EXPIRY_COUNT = 7,
};

/* A key belongs to the first that it expires within. The last two have no bound: later, and never. */
extern const struct expiry {
    const char *name;
    int64_t within_s;
} census_expiries[EXPIRY_COUNT];

struct census {
    struct bytes separator, filter;
    struct run_summary run;
    bool is_of_one_node; /* of a cluster, instead of the proxy */

    struct figures total, by_expiry[EXPIRY_COUNT];
    struct groups prefixes, tags, types, shards; /* a type or shard with an empty name is not known */
    struct largest largest;
    uint64_t keys_with_more_prefixes;
    const struct group *shard_of_slot[SLOT_COUNT]; /* as last seen */

    struct repeats repeats;
    uint64_t seed;
};

/* `filter` is the options that narrow the scan, for the reader. Both texts are borrowed. */
struct census *census_new(struct bytes separator, struct bytes filter);
void census_free(struct census *census);

void census_add(struct census *census, const struct record *record);

/* After the last key. Sorts the groups. */
void census_close(struct census *census, const struct run_summary *run);

/* Whether it covers the whole keyspace, or all of it that passes the filter. */
bool census_is_complete(const struct census *census);

/* Whether the figures may count some keys twice. */
bool census_may_repeat(const struct census *census);
