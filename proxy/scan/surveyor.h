/* Reads every primary and makes a survey of it. One reading runs at a time; all who ask while it
 * runs share the next, so each gets a survey that was begun after it asked. */
#pragma once

#include "scan/engine.h"

struct survey_request {
    struct list in_surveyor; /* remove it to withdraw the request */
    enum reading_need need;  /* NEED_RECENT only serves to begin an iteration with */

    /* Gets a borrowed survey that is already in the history, or NULL and the cause. */
    void (*granted)(struct survey_request *survey_request, struct survey *survey, const char *cause);
};

struct surveyor *surveyor_create(struct scan_engine *engine);
void surveyor_destroy(struct surveyor *surveyor);

/* With no routing map, the request is refused before this returns. */
void surveyor_ask(struct surveyor *surveyor, struct survey_request *survey_request);

/* The latest survey, borrowed, or NULL. It is recent for a second. */
struct survey *surveyor_last(const struct surveyor *surveyor, bool *is_recent);

/* A node that the running reading has long been waiting for, or NULL. */
const struct endpoint *surveyor_straggler(const struct surveyor *surveyor);
