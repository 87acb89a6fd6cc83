#include "session/conflict.h"

#include "session/session.h"

enum {
    MOST_COMPARISONS = 1 << 16
}; /* past that, they are taken to conflict */

static bool share_a_key(struct key_walk first, struct key_walk second)
{
    size_t comparisons = 0;
    for (size_t i = 0; (i = keys_next(&first));) {
        struct key_walk again = second;
        for (size_t j = 0; (j = keys_next(&again));)
            if (++comparisons > MOST_COMPARISONS || bytes_equal(first.words[i], again.words[j]))
                return true;
    }
    return false;
}

/* Fails for a payload whose keys cannot all be found. */
static bool begin_walk(const struct catalog *catalog, const struct call *call, struct words *words,
                       struct key_walk *walk)
{
    words_parse(words, call->payload.bytes);
    const struct command *command = catalog_find(catalog, words->items, words->count);
    if (!command || command->keys.incomplete || call->replies > 1)
        return false;
    *walk = (struct key_walk){.specs = &command->keys, .words = words->items, .count = words->count};
    return true;
}

bool conflict_between(const struct call *earlier, const struct call *later)
{
    const struct catalog *catalog = CONTAINER_OF(earlier->flow, struct session, flow)->worker->catalog;
    struct words words[2] = {0};
    struct key_walk walks[2];
    bool conflict = !begin_walk(catalog, earlier, &words[0], &walks[0]) ||
                    !begin_walk(catalog, later, &words[1], &walks[1]) || share_a_key(walks[0], walks[1]);
    words_free(&words[0]);
    words_free(&words[1]);
    return conflict;
}
