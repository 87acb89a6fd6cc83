/* Reads every primary afresh and makes a survey of it. One reading runs at a time; all who ask while it
 * runs share the next, so each gets a survey that was begun after it asked. */
#pragma once

#include "scan/engine.h"

struct survey_wish {
    struct list in_surveyor; /* remove it to withdraw the wish */

    /* Gets a borrowed survey that is already in the history, or NULL and the cause. */
    void (*granted)(struct survey_wish *wish, struct survey *survey, const char *cause);
};

struct surveyor *surveyor_create(struct scan_engine *engine);
void surveyor_destroy(struct surveyor *surveyor);

/* With no routing map, the wish is refused before this returns. */
void surveyor_ask(struct surveyor *surveyor, struct survey_wish *wish);

/* A node that the running reading has long been waiting for, or NULL. */
const struct endpoint *surveyor_straggler(const struct surveyor *surveyor);
