#include "respan-scan/report/render.h"

#include "respan-scan/console.h"
#include "respan-scan/report/amount.h"
#include "respan-scan/report/notes.h"
#include "respan-scan/report/text_table.h"

#include <stdlib.h>

enum {
    SHOWN_PREFIXES = 20,
    SHOWN_KEYS = 10,
    SHOWN_TAGS = 5,
    NEGLIGIBLE_PART = 1000,
};

/* Breaks each line of `text` at spaces, or anywhere if it has none. */
static void append_wrapped(struct buffer *out, struct bytes text)
{
    while (text.length > 0) {
        struct bytes line = bytes_split(&text, '\n');
        while (line.length > TEXT_WIDTH) {
            const char *space = memrchr(line.data, ' ', TEXT_WIDTH + 1);
            size_t length = space ? (size_t)(space - line.data) : TEXT_WIDTH;
            buffer_printf(out, "%.*s\n", (int)length, line.data);
            line = bytes_skip(line, length + (space != NULL));
        }
        buffer_printf(out, "%.*s\n", (int)line.length, line.data);
    }
}

static void append_heading(const struct census *census, struct buffer *out)
{
    const struct figures *total = &census->total;
    struct buffer text = {0};
    buffer_printf(&text, "%s%s %s, %s, %s without a TTL",
                  census_is_complete(census) ? "" : "INCOMPLETE: ", amount_count(total->keys).text,
                  total->keys == 1 ? "key" : "keys", amount_bytes(total->bytes).text,
                  amount_count(total->keys_without_ttl).text);
    if (census->filter.length > 0) {
        buffer_printf(&text, "\nNarrowed by ");
        console_escape(&text, census->filter);
    }
    append_wrapped(out, buffer_bytes(&text));
    buffer_free(&text);
}

static void add_figures(struct text_table *table, struct text_row row, const struct figures *figures)
{
    struct amount keys = amount_count(figures->keys);
    struct amount without_ttl = amount_count(figures->keys_without_ttl);
    row.details[0] = bytes_of(keys.text);
    row.details[1] = bytes_of(without_ttl.text);
    row.bytes = figures->bytes;
    text_table_add(table, &row);
}

/* Such a prefix takes its parent's row: `cache:` says nothing if all of it is `cache:page:`. */
static bool is_only_child(const struct group *prefix)
{
    return prefix->parent && prefix->parent->figures.keys == prefix->figures.keys;
}

static bool is_negligible(const struct figures *part, const struct figures *whole)
{
    return part->bytes < whole->bytes / NEGLIGIBLE_PART && part->keys < whole->keys / NEGLIGIBLE_PART;
}

static void append_prefixes(const struct census *census, struct buffer *out)
{
    const struct groups *prefixes = &census->prefixes;
    size_t count = 0;
    for (size_t rows = 0; count < prefixes->count; count++)
        if (!is_only_child(prefixes->all[count]) && ++rows > SHOWN_PREFIXES)
            break;

    const struct group **tree = groups_as_tree(prefixes, count);
    struct text_table table;
    text_table_begin(&table, "PREFIX", "KEYS", "NO TTL", census->total.bytes);
    struct figures rest = census->total;
    bool has_more = count < prefixes->count;
    for (size_t i = 0; i < count; i++) {
        const struct group *prefix = tree[i];
        if (!prefix->parent) {
            rest.keys -= prefix->figures.keys;
            rest.bytes -= prefix->figures.bytes;
            rest.keys_without_ttl -= prefix->figures.keys_without_ttl;
        }
        if (i + 1 < count && tree[i + 1]->parent == prefix && is_only_child(tree[i + 1]))
            continue;
        struct text_row row = {.name = prefix->name, .is_approximate = prefix->most_bytes_missed > 0};
        for (const struct group *step = prefix; step->parent; step = step->parent)
            row.indent += !is_only_child(step);
        if (row.indent > 0 && is_negligible(&prefix->figures, &census->total))
            has_more = true;
        else
            add_figures(&table, row, &prefix->figures);
    }
    if (rest.keys > 0)
        add_figures(&table, (struct text_row){.name = BYTES("(other keys)")}, &rest);
    text_table_end(&table, out);
    if (has_more)
        buffer_printf(out, "Lighter prefixes are in --format json and --html.\n");
    free(tree);
}

static struct bytes or_unknown(struct bytes name)
{
    return name.length > 0 ? name : BYTES("(unknown)");
}

static void append_groups(const struct census *census, const char *title, const struct groups *groups,
                          struct buffer *out)
{
    struct text_table table;
    text_table_begin(&table, title, "KEYS", "NO TTL", census->total.bytes);
    for (size_t i = 0; i < groups->count; i++)
        add_figures(&table, (struct text_row){.name = or_unknown(groups->all[i]->name)},
                    &groups->all[i]->figures);
    text_table_end(&table, out);
}

static void append_expiry(const struct census *census, struct buffer *out)
{
    struct text_table table;
    text_table_begin(&table, "EXPIRES", "", "KEYS", census->total.bytes);
    for (size_t i = 0; i < EXPIRY_COUNT; i++) {
        const struct figures *figures = &census->by_expiry[i];
        struct amount keys = amount_count(figures->keys);
        if (figures->keys > 0)
            text_table_add(&table, &(struct text_row){.name = bytes_of(census_expiries[i].name),
                                                      .details = {BYTES(""), bytes_of(keys.text)},
                                                      .bytes = figures->bytes});
    }
    text_table_end(&table, out);
}

static void append_largest(const struct census *census, struct buffer *out)
{
    struct text_table table;
    text_table_begin(&table, "LARGEST KEY", "TYPE", "TTL", census->total.bytes);
    for (size_t i = 0; i < MIN_OF(census->largest.count, SHOWN_KEYS); i++) {
        const struct large_key *key = census->largest.keys[i];
        struct amount ttl = amount_ttl(key->record.ttl_ms);
        text_table_add(&table, &(struct text_row){.name = key->record.key,
                                                  .name_is_cut = key->record.key.length < key->key_length,
                                                  .details = {key->record.type, bytes_of(ttl.text)},
                                                  .bytes = key->record.size});
    }
    text_table_end(&table, out);
}

static void append_tags(const struct census *census, struct buffer *out)
{
    struct text_table table;
    text_table_begin(&table, "HASH TAG", "SHARD", "KEYS", census->total.bytes);
    for (size_t i = 0; i < MIN_OF(census->tags.count, SHOWN_TAGS); i++) {
        const struct group *tag = census->tags.all[i];
        struct bytes shard = or_unknown(census->shard_of_slot[tag->slot]->name);
        struct amount keys = amount_count(tag->figures.keys);
        text_table_add(&table, &(struct text_row){.name = tag->name,
                                                  .name_is_cut = tag->name_is_cut,
                                                  .details = {shard, bytes_of(keys.text)},
                                                  .bytes = tag->figures.bytes,
                                                  .is_approximate = tag->most_bytes_missed > 0});
    }
    text_table_end(&table, out);
}

void render_text(const struct census *census, struct buffer *out)
{
    append_heading(census, out);
    append_prefixes(census, out);
    append_groups(census, "TYPE", &census->types, out);
    append_groups(census, "SHARD", &census->shards, out);
    append_expiry(census, out);
    append_largest(census, out);
    append_tags(census, out);

    struct buffer notes = {0};
    notes_write(census, &notes);
    if (notes.length > 0)
        buffer_append(out, BYTES("\n"));
    append_wrapped(out, buffer_bytes(&notes));
    buffer_free(&notes);
}
