#include "discovery/editions.h"

#include <stdlib.h>

#define UNSEEN_US (10 * US_PER_S)

void editions_init(struct editions *editions, const struct catalog_rules *rules)
{
    *editions = (struct editions){.definitions = definitions_new(rules)};
}

void editions_destroy(struct editions *editions)
{
    for (size_t i = 0; i < editions->count; i++)
        buffer_free(&editions->items[i].table);
    catalog_release(editions->catalog);
    definitions_free(editions->definitions);
}

static bool is_passing_error(struct resp_value reply)
{
    return resp_is_error(reply.whole) && !bytes_start_with(reply.text, "ERR") &&
           !bytes_start_with(reply.text, "NOPERM");
}

uint64_t edition_fingerprint(struct resp_value hello, struct resp_value count)
{
    if (is_passing_error(hello) || is_passing_error(count))
        return 0;
    uint64_t hash = bytes_hash(resp_field(hello, "server").text, 0);
    hash = bytes_hash(resp_field(hello, "version").text, hash);
    hash = hash_number(hash, count.type == ':' ? (uint64_t)count.number : 0);
    struct resp_value modules = resp_field(hello, "modules");
    while (modules.type == '*' && modules.text.length > 0) {
        struct resp_value module = resp_next(&modules.text);
        /* A sum, since each node lists them in an order of its own. */
        hash += hash_number(bytes_hash(resp_field(module, "name").text, 0),
                            (uint64_t)resp_field(module, "ver").number);
    }
    return hash | 1;
}

static struct edition *find(struct editions *editions, uint64_t fingerprint)
{
    for (size_t i = 0; i < editions->count; i++)
        if (editions->items[i].fingerprint == fingerprint)
            return &editions->items[i];
    return NULL;
}

const struct edition *editions_see(struct editions *editions, uint64_t fingerprint, int64_t now_us)
{
    struct edition *edition = find(editions, fingerprint);
    if (edition)
        edition->seen_us = now_us;
    return edition;
}

/* A free one, or else the unused one that was seen longest ago. */
static struct edition *find_place(struct editions *editions)
{
    if (editions->count < MAX_EDITIONS)
        return &editions->items[editions->count++];
    struct edition *place = NULL;
    for (struct edition *edition = editions->items; edition < editions->items + editions->count; edition++)
        if (!edition->in_catalog && (!place || edition->seen_us < place->seen_us))
            place = edition;
    return place;
}

bool editions_add(struct editions *editions, uint64_t fingerprint, struct bytes version, struct bytes table,
                  int64_t now_us)
{
    struct edition *edition = find(editions, fingerprint);
    edition = edition ? edition : find_place(editions);
    if (!edition)
        return false;
    edition->fingerprint = fingerprint;
    edition->seen_us = now_us;
    bytes_to_string(version, edition->version, sizeof edition->version);
    if (catalog_can_read(table)) {
        buffer_free(&edition->table);
        buffer_append(&edition->table, table);
        editions->is_stale |= edition->in_catalog;
    } else if (!edition->in_catalog) {
        buffer_free(&edition->table);
    }
    return true;
}

/* Nothing leaves the catalog while an owner of slots has yet to say what it runs. Before any has, whatever
 * the seeds run will do. */
static void choose(struct editions *editions, const struct router *router, bool wanted[MAX_EDITIONS])
{
    bool any_known = false;
    bool any_awaited = false;
    for (size_t i = 0; i < router->node_capacity; i++) {
        const struct node *node = router->nodes[i];
        if (!node || node->slot_count == 0)
            continue;
        const struct edition *edition = find(editions, node->edition.fingerprint);
        if (edition && edition->table.length > 0)
            any_known = wanted[edition - editions->items] = true;
        any_awaited |= !edition && !node->failed && node->failures == 0;
    }
    for (size_t i = 0; i < editions->count; i++) {
        const struct edition *edition = &editions->items[i];
        if (any_awaited || !any_known)
            wanted[i] |= edition->in_catalog || (!editions->catalog && edition->table.length > 0);
    }
}

static int compare_newest_first(const void *a, const void *b)
{
    const struct edition *x = a;
    const struct edition *y = b;
    int order = strverscmp(y->version, x->version);
    return order != 0 ? order : (y->table.length > x->table.length) - (y->table.length < x->table.length);
}

static void rebuild(struct editions *editions)
{
    qsort(editions->items, editions->count, sizeof *editions->items, compare_newest_first);
    struct bytes tables[MAX_EDITIONS];
    size_t count = 0;
    for (size_t i = 0; i < editions->count; i++)
        if (editions->items[i].in_catalog)
            tables[count++] = buffer_bytes(&editions->items[i].table);
    struct catalog *older = editions->catalog;
    editions->catalog = catalog_new(editions->definitions, tables, count);
    size_t changes = older ? catalog_count_changes(older, editions->catalog) : 0;
    if (changes > 0)
        log_info("command table: %zu commands are new, changed or gone", changes);
    catalog_release(older);
    editions->is_stale = false;
}

bool editions_review(struct editions *editions, const struct router *router)
{
    bool wanted[MAX_EDITIONS] = {0};
    choose(editions, router, wanted);
    for (size_t i = editions->count; i-- > 0;) {
        struct edition *edition = &editions->items[i];
        editions->is_stale |= edition->in_catalog != wanted[i];
        edition->in_catalog = wanted[i];
        /* One that is too old takes no memory, and is remembered so that it is not fetched again. */
        if (!wanted[i] && edition->table.length > 0 && router->loop->now_us - edition->seen_us > UNSEEN_US) {
            buffer_free(&edition->table);
            *edition = editions->items[--editions->count];
            editions->items[editions->count] = (struct edition){0};
        }
    }
    if (!editions->is_stale)
        return false;
    rebuild(editions);
    return true;
}
