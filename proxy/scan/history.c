#include "scan/history.h"

#include "base/memory.h"

#include <pthread.h>

/* The head of a table's row. The least recently used row makes room. */
struct label {
    uint64_t key; /* never 0 once the row is in use */
    uint64_t used;
};

struct scan_history {
    pthread_mutex_t lock;
    uint64_t clock;
    struct label survey_labels[HISTORY_SURVEYS];
    struct survey *surveys[HISTORY_SURVEYS]; /* NULL under a label: the guard is ambiguous */
    struct label bookmark_labels[HISTORY_BOOKMARKS];
    struct bookmark bookmarks[HISTORY_BOOKMARKS];
};

struct scan_history *scan_history_create(void)
{
    struct scan_history *history = memory_new(sizeof *history);
    pthread_mutex_init(&history->lock, NULL);
    return history;
}

void scan_history_destroy(struct scan_history *history)
{
    for (size_t row = 0; row < HISTORY_SURVEYS; row++)
        survey_release(history->surveys[row]);
    pthread_mutex_destroy(&history->lock);
    free(history);
}

/* Sets `*row` to the key's row and marks it as used; failing that, to the row that should make room. */
static bool find_row(struct scan_history *history, struct label *labels, size_t count, uint64_t key,
                     size_t *row)
{
    *row = 0;
    for (size_t i = 0; i < count; i++) {
        if (labels[i].key == key) {
            labels[i].used = ++history->clock;
            *row = i;
            return true;
        }
        if (labels[i].used < labels[*row].used)
            *row = i;
    }
    return false;
}

/* The later of two surveys with one digest serves the earlier one's iterations too: that they are equal
 * proves that every slot stayed where it was in between. */
void history_add_survey(struct scan_history *history, struct survey *survey)
{
    size_t row = 0;
    pthread_mutex_lock(&history->lock);
    bool known = find_row(history, history->survey_labels, HISTORY_SURVEYS, survey->guard, &row);
    struct survey *old = history->surveys[row];
    bool ambiguous = known && (!old || old->digest != survey->digest);
    history->surveys[row] = ambiguous ? NULL : survey_retain(survey);
    history->survey_labels[row] = (struct label){survey->guard, ++history->clock};
    pthread_mutex_unlock(&history->lock);
    survey_release(old);
}

struct survey *history_find_survey(struct scan_history *history, uint32_t guard)
{
    size_t row = 0;
    struct survey *survey = NULL;
    pthread_mutex_lock(&history->lock);
    if (find_row(history, history->survey_labels, HISTORY_SURVEYS, guard, &row) && history->surveys[row])
        survey = survey_retain(history->surveys[row]);
    pthread_mutex_unlock(&history->lock);
    return survey;
}

static uint64_t key_of(struct cursor cursor)
{
    cursor.field[FIELD_POSITION] = 0;
    cursor.field[FIELD_RESTARTS] = 0;
    if (cursor.kind == CURSOR_REPAIR)
        cursor.field[FIELD_SLOT] = 0;
    return cursor_encode(&cursor);
}

static void merge_plans(struct plan *plan, const struct plan *other)
{
    for (size_t word = 0; word < COUNT_OF(plan->slots.words); word++)
        plan->slots.words[word] |= other->slots.words[word];
    plan->digest = hash_number(plan->digest, other->digest);
}

/* A long reshard makes many plans from one base. Two whose short hashes collide are both served by their
 * union. */
void history_add_bookmark(struct scan_history *history, const struct cursor *cursor,
                          const struct bookmark *bookmark)
{
    size_t row = 0;
    uint64_t key = key_of(*cursor);
    pthread_mutex_lock(&history->lock);
    bool known = find_row(history, history->bookmark_labels, HISTORY_BOOKMARKS, key, &row);
    struct bookmark *kept = &history->bookmarks[row];
    if (known && cursor->kind == CURSOR_REPAIR && kept->plan.digest != bookmark->plan.digest)
        merge_plans(&kept->plan, &bookmark->plan);
    else
        *kept = *bookmark;
    history->bookmark_labels[row] = (struct label){key, ++history->clock};
    pthread_mutex_unlock(&history->lock);
}

bool history_find_bookmark(struct scan_history *history, const struct cursor *cursor, struct bookmark *out)
{
    size_t row = 0;
    pthread_mutex_lock(&history->lock);
    bool found = find_row(history, history->bookmark_labels, HISTORY_BOOKMARKS, key_of(*cursor), &row);
    if (found)
        *out = history->bookmarks[row];
    pthread_mutex_unlock(&history->lock);
    return found;
}
