#include "respan-scan/report/census.h"

#include "base/memory.h"
#include "base/random.h"
#include "respan-scan/report/prefixes.h"

enum {
    MAX_PREFIXES = 32768,
    MAX_TAGS = 16384,
    MAX_TYPES = 1024,
    MAX_SHARDS = SLOT_COUNT,
    REPEAT_CELLS = 1 << 20,

    HOUR_S = 3600,
    DAY_S = 24 * HOUR_S,
    EXPIRY_LATER = EXPIRY_COUNT - 2,
    EXPIRY_NEVER = EXPIRY_COUNT - 1,
};

const struct expiry census_expiries[EXPIRY_COUNT] = {
    {"within a minute", 60},       {"within an hour", HOUR_S},     {"within a day", DAY_S},
    {"within a week", 7 * DAY_S},  {"within 30 days", 30 * DAY_S}, [EXPIRY_LATER] = {"later", 0},
    [EXPIRY_NEVER] = {"never", 0},
};

struct census *census_new(struct bytes separator, struct bytes filter)
{
    struct census *census = memory_new(sizeof *census);
    census->separator = separator;
    census->filter = filter;
    census->prefixes.limit = MAX_PREFIXES;
    census->tags.limit = MAX_TAGS;
    census->types.limit = MAX_TYPES;
    census->shards.limit = MAX_SHARDS;
    census->seed = random_next();
    repeats_init(&census->repeats, REPEAT_CELLS);
    return census;
}

void census_free(struct census *census)
{
    groups_free(&census->prefixes);
    groups_free(&census->tags);
    groups_free(&census->types);
    groups_free(&census->shards);
    largest_free(&census->largest);
    repeats_free(&census->repeats);
    free(census);
}

static size_t expiry_of(int64_t ttl_ms)
{
    if (ttl_ms == RECORD_NO_TTL)
        return EXPIRY_NEVER;
    size_t expiry = 0;
    while (expiry < EXPIRY_LATER && ttl_ms > census_expiries[expiry].within_s * 1000)
        expiry++;
    return expiry;
}

static void add_to_prefixes(struct census *census, const struct record *record)
{
    struct prefixes prefixes;
    prefixes_of_key(record->key, census->separator, &prefixes);
    const struct group *parent = NULL;
    for (size_t i = 0; i < prefixes.count; i++)
        parent =
            groups_add(&census->prefixes, (struct bytes){prefixes.text, prefixes.lengths[i]}, parent, record);
    census->keys_with_more_prefixes += prefixes.has_more;
    groups_trim(&census->prefixes);
}

static void add_to_tag(struct census *census, const struct record *record)
{
    struct bytes tag = slot_hashed_part(record->key);
    if (tag.length < record->key.length) {
        groups_add(&census->tags, tag, NULL, record);
        groups_trim(&census->tags);
    }
}

void census_add(struct census *census, const struct record *record)
{
    uint64_t hash = bytes_hash(record->key, census->seed);
    if (repeats_catch(&census->repeats, hash))
        return;
    figures_add(&census->total, record);
    figures_add(&census->by_expiry[expiry_of(record->ttl_ms)], record);
    groups_add_exactly(&census->types, record->type, record);
    census->shard_of_slot[record->slot] = groups_add_exactly(&census->shards, record->node, record);
    add_to_prefixes(census, record);
    add_to_tag(census, record);
    largest_offer(&census->largest, record, hash);
}

void census_close(struct census *census, const struct run_summary *run)
{
    census->run = *run;
    groups_sort(&census->prefixes);
    groups_sort(&census->tags);
    groups_sort(&census->types);
    groups_sort(&census->shards);
}

bool census_is_complete(const struct census *census)
{
    return census->run.complete && !census->run.resumed && !census->is_of_one_node;
}

bool census_may_repeat(const struct census *census)
{
    return census->repeats.estimated_missed > 0 || (census->run.may_repeat && census->repeats.halvings > 0);
}
