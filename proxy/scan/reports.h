/* Reads nodes' reports, asking for no more than is needed, and remembers the latest of each. */
#pragma once

#include "scan/report.h"

struct scan_engine;
struct scan_exchange;

/* Each is without its view, and may be of any age. */
struct reports {
    struct report **items;
    size_t count;
    struct slot_set importing; /* in any of them */
};

enum reading_need {
    NEED_VIEW,  /* a fresh report, with the whole cluster as the node sees it */
    NEED_FRESH, /* a fresh report, with a view at least if the routing map is wrong about the node */
    NEED_RECENT /* the last one will do, if the node's counters and the routing map show no change since */
};

/* One report on its way. */
struct reading {
    struct scan_engine *engine;
    struct endpoint node;
    enum reading_need need;
    bool optional; /* as for an exchange */

    /* Gets a borrowed report, or NULL and the cause. */
    void (*done)(struct reading *reading, const struct report *report, const char *cause);

    struct scan_exchange *exchange; /* abandon it to stop the reading */
    enum report_depth depth;
};

/* Whether the cause is a right that the proxy's own user lacks, which no further try would change. It is then
 * worded as an error for the client. */
static inline bool reading_was_refused(const char *cause)
{
    return bytes_start_with(bytes_of(cause), "NOPERM ");
}

/* The fields up to `done` must be set. */
void reading_start(struct reading *reading);

/* These return NULL if there is none, and otherwise a report that is valid until the next is read. */
const struct report *reports_find(const struct reports *reports, const char *id);
const struct report *reports_find_importer(const struct reports *reports, unsigned slot);

void reports_forget(struct reports *reports, const char *id);
void reports_free(struct reports *reports);
