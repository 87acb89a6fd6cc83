/* What the workers have in common, none of it on the path of an ordinary request,
 * and tours: work that visits each worker on its own thread, so that their state needs no lock. */
#pragma once

#include "base/buffer.h"
#include "base/loop.h"
#include "catalog/builtin.h"
#include "session/feature.h"

#include <stdatomic.h>

struct request;
struct worker_state;

struct shared_state {
    struct worker_state **workers;
    size_t worker_count;
    struct loop *main_loop;
    /* Runs on the main loop. On failure `errors` says why. */
    bool (*reload)(struct shared_state *shared, struct buffer *errors);
    int64_t started_us;
    char run_id[41];
    atomic_size_t clients, tours;
    handler *run_step; /* starts a command that has passed the checks, as a step of a transaction */
    void (*trace_reply)(const struct request *request, struct bytes reply);

    struct feature *features[MAX_FEATURES], *session_features[MAX_SESSION_FEATURES];
    size_t feature_count, session_feature_count;
    void *states[MAX_FEATURES];
};

/* Before there is any worker; and after the last has gone. */
void shared_state_add_feature(struct shared_state *shared, struct feature *feature);
void shared_state_stop_features(struct shared_state *shared);

/* The caller allocates it with malloc, often as the first member of something larger, and fills in the first
 * group. */
struct tour {
    void (*prepare)(struct tour *tour);                            /* first, on the main loop; or NULL */
    void (*visit)(struct tour *tour, struct worker_state *worker); /* or NULL, just to wait for each worker */
    void (*finish)(struct tour *tour); /* back where it began; the tour is freed next */
    void *context;                     /* the caller's own */
    struct buffer text;                /* for the visits to write to */

    struct request *request; /* NULL once its client has left */
    struct shared_state *shared;
    struct loop *origin;
    size_t stop;
};

void tour_start(struct tour *tour, struct shared_state *shared, struct loop *origin);

/* A tour on behalf of a request, which `finish` answers if it is still there. */
void tour_start_for(struct tour *tour, struct request *request);
