/* All that one worker needs to serve commands. Nothing in it is touched by another thread. */
#pragma once

#include "catalog/catalog.h"
#include "discovery/monitor.h"
#include "resp/request.h"
#include "session/counters.h"
#include "session/passwords.h"
#include "session/shared_state.h"

/* Work that outlives its client, and that a drain waits for: it may hold an element of a list. */
struct background_job {
    struct list in_worker;
    size_t bytes;                                /* that it holds, roughly */
    void (*abandon)(struct background_job *job); /* when the worker stops; frees it */
};

struct worker_state {
    struct loop *loop;
    const struct config *config;
    struct shared_state *shared;
    struct catalog *catalog;    /* NULL until the cluster has been found */
    struct cluster_facts facts; /* its topology is the router's */

    bool draining;
    bool is_traced; /* a client of some worker may have sent MONITOR */

    struct identity *own;  /* the proxy's own user */
    struct lane *own_lane; /* its plain one */
    struct flow own_flow;  /* calls that belong to no client, in no order */

    struct list sessions, identities, background_jobs;
    struct passwords passwords;
    struct timer sign_in_check;
    int64_t sign_in_check_us;     /* the setting that the timer follows */
    struct identity *anonymous;   /* of clients that have not signed in */
    bool admits_anonymous;        /* they are served, if they connect from where they may */
    int64_t anonymous_refused_us; /* since when the nodes refuse anonymous_user, or 0 */
    size_t identity_count;
    void *states[MAX_FEATURES]; /* each feature's own */

    /* Scratch space, valid until the next use. */
    struct buffer scratch;
    struct words reread;
    uint16_t *part_of_slot; /* all zero between uses */

    uint64_t answered, waited_us; /* requests, and the latencies of those that did not block */
    size_t awaited;               /* requests that are unanswered, and cannot be blocked */
    int64_t ordinary_us;          /* when the last plain keyed command came */
    struct counters counters;
    struct command_counters *command_counters; /* by command id */
    struct router router;
};

void worker_state_init(struct worker_state *worker, struct loop *loop, const struct config *config,
                       struct shared_state *shared);

/* Every session must be gone. */
void worker_state_destroy(struct worker_state *worker);

/* Call when the content of its `config` has changed. */
void worker_state_configure(struct worker_state *worker);

void worker_state_take_facts(struct worker_state *worker, const struct cluster_facts *facts);

/* Call about once a second. */
void worker_state_tidy(struct worker_state *worker);

/* Frees the scratch space, which keeps the size of the largest command. */
void worker_state_trim(struct worker_state *worker);

/* The worker's counters, with its features'. */
struct counters worker_state_count(const struct worker_state *worker);

static inline void *feature_in_worker(const struct feature *feature, const struct worker_state *worker)
{
    return worker->states[feature->index];
}

static inline void *feature_in_process(const struct feature *feature, const struct worker_state *worker)
{
    return worker->shared->states[feature->index];
}

static inline bool worker_is_ready(const struct worker_state *worker)
{
    return worker->router.topology != NULL;
}

/* Whether the first attempt to find the cluster is over. Until then commands wait. */
static inline bool worker_has_looked(const struct worker_state *worker)
{
    return worker_is_ready(worker) || worker->facts.trouble[0];
}

/* For the replies that the proxy words itself: whether the nodes are that server, in that version or later.
 */
static inline bool worker_faces(const struct worker_state *worker, const char *server, const char *version)
{
    return strcmp(worker->facts.server, server) == 0 && strverscmp(worker->facts.version, version) >= 0;
}

/* An empty buffer, for one reply or command that is used at once. */
static inline struct buffer *worker_scratch(struct worker_state *worker)
{
    if (EXACT_MEMORY)
        buffer_free(&worker->scratch);
    worker->scratch.length = 0;
    return &worker->scratch;
}

/* The words of the first command in `wire`, until the next call. */
struct args worker_reread(struct worker_state *worker, struct slice wire);
