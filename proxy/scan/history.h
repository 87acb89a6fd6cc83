/* What the guards in recent cursors stand for. Bounded, and safe from any thread. No I/O.
 * Forgetting an entry can only cause repeats. */
#pragma once

#include "scan/slot_run.h"

enum {
    HISTORY_SURVEYS = 64, /* each is one more chance that an unknown guard is taken for a known one */
    HISTORY_BOOKMARKS = 512,
};

/* What a cursor of a slot walk has no room for. */
struct bookmark {
    struct plan plan;
    struct slot_run run;
};

struct scan_history *scan_history_create(void);
void scan_history_destroy(struct scan_history *history);

/* Retains the survey, in place of an earlier one of the same state. Fails if its guard has also stood for
 * another. */
bool history_add_survey(struct scan_history *history, struct survey *survey);

/* Returns a new reference, or NULL if the guard is unknown or has stood for two different states. */
struct survey *history_find_survey(struct scan_history *history, uint32_t guard);

/* Gives new references to the surveys that were found most lately, and returns how many they are. */
size_t history_list_surveys(struct scan_history *history, struct survey **out, size_t most);

/* A bookmark serves every cursor that differs from `cursor` only in how far it has come. */
void history_add_bookmark(struct scan_history *history, const struct cursor *cursor,
                          const struct bookmark *bookmark);
bool history_find_bookmark(struct scan_history *history, const struct cursor *cursor, struct bookmark *out);
