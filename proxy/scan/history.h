/* What the guards in recent cursors stand for. Bounded, and safe from any thread. No I/O.
 * Forgetting an entry can only cause repeats. */
#pragma once

#include "scan/survey.h"

enum {
    HISTORY_SURVEYS = 64,
    HISTORY_BOOKMARKS = 512,
};

/* The listing of a slot that is under way on one node. */
struct slot_run {
    struct holder holder;
    enum role role;
    bool unmarked; /* a target that does not know that it is one, so only SCAN can list its keys */
    uint16_t slot;
    uint16_t last; /* the holder also has every wanted slot up to this one, whole */
};

/* What a cursor of a slot walk has no room for. */
struct bookmark {
    struct plan plan;
    struct slot_run run;
};

struct scan_history *scan_history_create(void);
void scan_history_destroy(struct scan_history *history);

/* Retains the survey, in place of an earlier one of the same state. */
void history_add_survey(struct scan_history *history, struct survey *survey);

/* Returns a new reference, or NULL if the guard is unknown or has stood for two different states. */
struct survey *history_find_survey(struct scan_history *history, uint32_t guard);

/* A bookmark serves every cursor that differs from `cursor` only in how far it has come. */
void history_add_bookmark(struct scan_history *history, const struct cursor *cursor,
                          const struct bookmark *bookmark);
bool history_find_bookmark(struct scan_history *history, const struct cursor *cursor, struct bookmark *out);
