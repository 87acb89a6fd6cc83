#include "respan-scan/report/render.h"

#include "base/clock.h"
#include "respan-scan/json.h"
#include "respan-scan/report/notes.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    LISTED_PREFIXES = 5000,
    LISTED_TAGS = 100,
};

/* Begins a member, or with NULL an element of an array. */
static void begin(struct buffer *out, const char *name)
{
    char last = out->data[out->length - 1];
    if (last != '{' && last != '[')
        buffer_append(out, BYTES(","));
    if (name)
        buffer_printf(out, "\"%s\":", name);
}

/* `text` is JSON: a word, or an opening bracket. */
static void put_literal(struct buffer *out, const char *name, const char *text)
{
    begin(out, name);
    buffer_append(out, bytes_of(text));
}

static void put_boolean(struct buffer *out, const char *name, bool value)
{
    put_literal(out, name, value ? "true" : "false");
}

static void put_number(struct buffer *out, const char *name, uint64_t value)
{
    begin(out, name);
    buffer_printf(out, "%" PRIu64, value);
}

static void put_number_or_null(struct buffer *out, const char *name, bool exists, int64_t value)
{
    if (exists)
        put_number(out, name, (uint64_t)value);
    else
        put_literal(out, name, "null");
}

static void put_string(struct buffer *out, const char *name, struct bytes value)
{
    begin(out, name);
    json_string(out, value);
}

static void put_string_or_null(struct buffer *out, const char *name, struct bytes value)
{
    if (value.length > 0)
        put_string(out, name, value);
    else
        put_literal(out, name, "null");
}

static void put_figures(struct buffer *out, const struct figures *figures)
{
    put_number(out, "keys", figures->keys);
    put_number(out, "bytes", figures->bytes);
    put_number(out, "keys_without_ttl", figures->keys_without_ttl);
    put_number(out, "bytes_without_ttl", figures->bytes_without_ttl);
}

/* Leaves the object open. */
static void begin_group(struct buffer *out, const char *kind, const struct group *group)
{
    put_literal(out, NULL, "{");
    put_string_or_null(out, kind, group->name);
    put_figures(out, &group->figures);
}

static void put_exact_groups(struct buffer *out, const char *name, const char *kind,
                             const struct groups *groups)
{
    put_literal(out, name, "[");
    for (size_t i = 0; i < groups->count; i++) {
        begin_group(out, kind, groups->all[i]);
        buffer_append(out, BYTES("}"));
    }
    buffer_append(out, BYTES("]"));
}

static void put_prefixes(struct buffer *out, const struct groups *prefixes)
{
    size_t count = MIN_OF(prefixes->count, LISTED_PREFIXES);
    const struct group **tree = groups_as_tree(prefixes, count);
    put_literal(out, "prefixes", "[");
    for (size_t i = 0; i < count; i++) {
        begin_group(out, "prefix", tree[i]);
        put_number(out, "depth", tree[i]->depth + 1);
        put_number(out, "most_bytes_missed", tree[i]->most_bytes_missed);
        buffer_append(out, BYTES("}"));
    }
    buffer_append(out, BYTES("]"));
    put_number(out, "prefixes_not_listed", prefixes->count - count);
    free(tree);
}

static void put_tags(struct buffer *out, const struct census *census)
{
    put_literal(out, "tags", "[");
    for (size_t i = 0; i < MIN_OF(census->tags.count, LISTED_TAGS); i++) {
        const struct group *tag = census->tags.all[i];
        begin_group(out, "tag", tag);
        put_number(out, "slot", tag->slot);
        put_string_or_null(out, "node", census->shard_of_slot[tag->slot]->name);
        put_number(out, "most_bytes_missed", tag->most_bytes_missed);
        put_boolean(out, "truncated", tag->name_is_cut);
        buffer_append(out, BYTES("}"));
    }
    buffer_append(out, BYTES("]"));
}

static void put_largest(struct buffer *out, const struct largest *largest)
{
    put_literal(out, "largest", "[");
    for (size_t i = 0; i < largest->count; i++) {
        const struct record *record = &largest->keys[i]->record;
        put_literal(out, NULL, "{");
        put_string(out, "key", record->key);
        put_string(out, "type", record->type);
        put_number(out, "bytes", record->size);
        put_number_or_null(out, "ttl", record->ttl_ms != RECORD_NO_TTL,
                           record->ttl_ms / 1000 + (record->ttl_ms % 1000 >= 500));
        put_number(out, "slot", record->slot);
        put_string_or_null(out, "node", record->node);
        put_boolean(out, "truncated", record->key.length < largest->keys[i]->key_length);
        buffer_append(out, BYTES("}"));
    }
    buffer_append(out, BYTES("]"));
}

static void put_expiry(struct buffer *out, const struct census *census)
{
    put_literal(out, "expiry", "[");
    for (size_t i = 0; i < EXPIRY_COUNT; i++) {
        const struct expiry *expiry = &census_expiries[i];
        put_literal(out, NULL, "{");
        put_string(out, "expires", bytes_of(expiry->name));
        put_number_or_null(out, "within_seconds", expiry->within_s > 0, expiry->within_s);
        put_figures(out, &census->by_expiry[i]);
        buffer_append(out, BYTES("}"));
    }
    buffer_append(out, BYTES("]"));
}

static void put_caveats(struct buffer *out, const struct census *census)
{
    put_boolean(out, "complete", census_is_complete(census));
    put_boolean(out, "approximate",
                census->prefixes.most_bytes_dropped + census->tags.most_bytes_dropped > 0);
    put_boolean(out, "may_repeat", census_may_repeat(census));
    put_number(out, "repeats_left_out", census->repeats.caught);
    put_number(out, "repeats_estimated", census->repeats.estimated_missed);

    struct buffer notes = {0};
    notes_write(census, &notes);
    put_literal(out, "notes", "[");
    for (struct bytes rest = buffer_bytes(&notes); rest.length > 0;)
        put_string(out, NULL, bytes_split(&rest, '\n'));
    buffer_append(out, BYTES("]"));
    buffer_free(&notes);
}

void render_json(const struct census *census, struct buffer *out)
{
    buffer_append(out, BYTES("{"));
    put_figures(out, &census->total);
    put_caveats(out, census);
    put_string_or_null(out, "filter", census->filter);
    put_string(out, "separator", census->separator);
    begin(out, "seconds");
    buffer_printf(out, "%.3f", (double)census->run.elapsed_us / US_PER_S);
    put_prefixes(out, &census->prefixes);
    put_exact_groups(out, "types", "type", &census->types);
    put_exact_groups(out, "shards", "node", &census->shards);
    put_expiry(out, census);
    put_largest(out, &census->largest);
    put_tags(out, census);
    buffer_append(out, BYTES("}\n"));
}
