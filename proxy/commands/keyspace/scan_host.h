/* A worker's scan engine, and the links, timer and settings that it runs on. */
#pragma once

#include "scan/scan.h"
#include "session/session.h"

extern struct feature scan_feature;

const struct scan_engine *scan_host_engine(const struct worker_state *worker);

/* What the engine knows as a job's `caller`. */
struct scan_caller {
    struct identity *identity; /* whom nodes see running SCAN; NULL for the proxy's own user */
};

/* A job in the session's database. `caller` must outlive the job. */
struct scan_job *scan_host_job(const struct session *session, struct query query, scan_done *done,
                               struct scan_caller *caller);

/* Whether a SCAN of the session has met a change of the cluster, so that it may repeat keys. */
void scan_host_note_repeats(struct session *session);
bool scan_host_has_repeats(const struct session *session);

/* The size at which a page stops growing. */
static inline size_t scan_page_bytes(const struct config *config)
{
    return config->limits.output_buffer / 2;
}
