/* What a run does with the keys that it finds: list them, unlink them or report on them. */
#pragma once

#include "respan-scan/record.h"

struct connection;
struct shards;

/* Keys that passed the filters and still existed when their fields were fetched; never none. Valid during
 * `take`. */
struct batch {
    const struct record *records;
    size_t count;
    struct connection *connection; /* the calling thread's, for a job that sends commands */
    struct shards *shards;
};

struct run_summary {
    bool has_begun; /* it reached a server that it could scan */
    bool complete;  /* it reached the end: no signal, no failure, and no slots left out */
    bool resumed;   /* it began at --cursor, so it lacks the keys of earlier runs */
    bool cluster_changed;
    bool may_repeat; /* because of that, the job may have had a key twice. Never with --unique */
    int64_t elapsed_us;
};

/* The first member of a job's own state. main.c makes the job that the flags ask for. */
struct job {
    unsigned fields; /* the record_fields that it reads */

    /* Runs on the scanning threads, so with --parallel several times at once: the job does its own locking.
     * Returns false if it could not deal with the whole batch, which ends the run; resuming brings the batch
     * again. Unless a stop was requested, it says why first, with console_say. */
    bool (*take)(struct job *job, const struct batch *batch);

    /* Runs once, on the main thread, after the last `take`, however the run ended. It frees the job. Returns
     * false after saying why, which makes the exit status 1. */
    bool (*finish)(struct job *job, const struct run_summary *summary);
};
