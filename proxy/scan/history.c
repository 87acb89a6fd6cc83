#include "scan/history.h"

#include "base/memory.h"

#include <pthread.h>

enum {
    SAFE_AGE = HISTORY_SURVEYS / 2,
    MOST_FINDS = 256
};

/* The head of a table's row. */
struct label {
    uint64_t key; /* never 0 once the row is in use */
    uint64_t used;
};

/* How much iterations have come to depend on a survey. */
struct demand {
    uint64_t finds, found;  /* the second by the history's clock */
    uint64_t states_before; /* how many had been added when it was last used */
};

struct scan_history {
    pthread_mutex_t lock;
    uint64_t clock, states;
    struct label survey_labels[HISTORY_SURVEYS];
    struct survey *surveys[HISTORY_SURVEYS]; /* NULL under a label: the guard is ambiguous */
    struct demand demands[HISTORY_SURVEYS];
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

/* Sets `*row` to the key's row and marks it as used; failing that, to the least recently used. */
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

/* In a reshard, each SCAN 0 may bring a new state. Among the surveys that many of those have passed by, one
 * lasts the longer the more calls it has served, so a long iteration that pauses keeps its own. */
static size_t choose_victim(const struct scan_history *history, size_t least_recent)
{
    size_t victim = least_recent;
    double worst = 0;
    for (size_t row = 0; row < HISTORY_SURVEYS && history->survey_labels[least_recent].key != 0; row++) {
        const struct demand *demand = &history->demands[row];
        uint64_t age = history->states - demand->states_before;
        double staleness = (double)age / (double)(1 + MIN_OF(demand->finds, (uint64_t)MOST_FINDS));
        if (age >= SAFE_AGE && staleness > worst) {
            victim = row;
            worst = staleness;
        }
    }
    return victim;
}

/* The later of two surveys with one digest serves the earlier one's iterations too: that they are equal
 * proves that every slot stayed where it was in between. */
bool history_add_survey(struct scan_history *history, struct survey *survey)
{
    size_t row = 0;
    pthread_mutex_lock(&history->lock);
    bool known = find_row(history, history->survey_labels, HISTORY_SURVEYS, survey->guard, &row);
    if (!known) {
        row = choose_victim(history, row);
        history->demands[row] = (struct demand){0};
        history->states++;
    }
    struct survey *old = history->surveys[row];
    bool ambiguous = known && (!old || old->digest != survey->digest);
    history->surveys[row] = ambiguous ? NULL : survey_retain(survey);
    history->survey_labels[row] = (struct label){survey->guard, ++history->clock};
    history->demands[row].states_before = history->states;
    pthread_mutex_unlock(&history->lock);
    survey_release(old);
    return !ambiguous;
}

struct survey *history_find_survey(struct scan_history *history, uint32_t guard)
{
    size_t row = 0;
    struct survey *survey = NULL;
    pthread_mutex_lock(&history->lock);
    if (find_row(history, history->survey_labels, HISTORY_SURVEYS, guard, &row) && history->surveys[row]) {
        survey = survey_retain(history->surveys[row]);
        history->demands[row] =
            (struct demand){history->demands[row].finds + 1, history->clock, history->states};
    }
    pthread_mutex_unlock(&history->lock);
    return survey;
}

size_t history_list_surveys(struct scan_history *history, struct survey **out, size_t most)
{
    size_t count = 0;
    pthread_mutex_lock(&history->lock);
    for (uint64_t before = UINT64_MAX; count < most; count++) {
        uint64_t latest = 0;
        for (size_t row = 0; row < HISTORY_SURVEYS; row++) {
            uint64_t found = history->demands[row].found;
            if (history->surveys[row] && found > latest && found < before) {
                out[count] = history->surveys[row];
                latest = found;
            }
        }
        if (latest == 0)
            break;
        survey_retain(out[count]);
        before = latest;
    }
    pthread_mutex_unlock(&history->lock);
    return count;
}

static uint64_t key_of(struct cursor cursor)
{
    cursor.field[FIELD_POSITION] = 0;
    cursor.field[FIELD_RESTARTS] = 0;
    return cursor_encode(&cursor);
}

void history_add_bookmark(struct scan_history *history, const struct cursor *cursor,
                          const struct bookmark *bookmark)
{
    size_t row = 0;
    uint64_t key = key_of(*cursor);
    pthread_mutex_lock(&history->lock);
    find_row(history, history->bookmark_labels, HISTORY_BOOKMARKS, key, &row);
    history->bookmarks[row] = *bookmark;
    history->bookmark_labels[row] = (struct label){key, ++history->clock};
    pthread_mutex_unlock(&history->lock);
}

bool history_find_bookmark(struct scan_history *history, const struct cursor *cursor, struct bookmark *out)
{
    size_t row = 0;
    pthread_mutex_lock(&history->lock);
    bool found = cursor->field[FIELD_GUARD] != 0 &&
                 find_row(history, history->bookmark_labels, HISTORY_BOOKMARKS, key_of(*cursor), &row);
    if (found)
        *out = history->bookmarks[row];
    pthread_mutex_unlock(&history->lock);
    return found;
}
