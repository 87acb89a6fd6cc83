/* One thread that serves clients, with its own loop, links and copy of the settings.
 * Other threads talk to it only by letters. A function here is for the main thread unless it names another.
 */
#pragma once

#include "server/client.h"
#include "server/linger.h"
#include "server/pacer.h"
#include "server/settings.h"
#include "session/worker_state.h"

struct worker;

/* Both run on the main thread. */
struct worker_listener {
    void (*wants_topology)(void *context, bool urgent);
    void (*drained)(void *context);
    void *context;
};

enum {
    CLIENT_CLASSES = 2 /* the second is of clients that asked to be spared */
};

/* A worker's buffers, as it last told the others. It alone writes them, under the lock of server/shedding. */
struct weights {
    size_t total, ownerless;
    size_t heaviest[CLIENT_CLASSES];
};

struct worker {
    /* Other threads read these two, so they have a cache line to themselves. Neither changes per request. */
    _Alignas(64) atomic_size_t load; /* connections handed to it and not yet closed */
    struct weights weights;

    _Alignas(64) struct loop loop;
    pthread_t thread;
    struct settings *settings;
    struct worker_listener listener;
    struct words words;
    struct pacer pacer;
    struct lingerers lingerers;
    size_t files_for_clients; /* for all workers together */
    size_t refused;           /* clients that are being told that there is no room */
    size_t put_off;           /* clients that it has accepted, and that wait a turn for room */
    struct timer housekeeping;
    bool has_served; /* in this turn, a client came, sent something or was written to */
    uint64_t turns;  /* since the last housekeeping, without those that only polled */
    uint64_t quiet_seconds;
    int64_t drain_began_us, drain_ended_us; /* the second is 0 until drain_timeout has passed */
    struct worker_state state;
};

/* `files` is the limit on open files. Returns NULL if there is no loop to be had. */
struct worker *worker_create(const struct settings *settings, struct shared_state *shared,
                             struct worker_listener listener, size_t files);
bool worker_start(struct worker *worker);

/* For the thread of `caller`, which may be the same worker. */
void worker_adopt(struct worker *worker, const struct worker *caller, struct arrival arrival);

void worker_configure(struct worker *worker, const struct settings *settings);
void worker_inform(struct worker *worker, const struct cluster_facts *facts);

/* For the thread that accepts. The worker closes each client as soon as it fairly can, and within
 * drain_timeout. It calls `drained` once, when its background jobs are done too. */
void worker_drain(struct worker *worker);

/* Ends the thread of a drained worker. No tour may be under way. */
void worker_stop(struct worker *worker);

/* Call once every worker has stopped, and the main loop has run its last letters. */
void worker_destroy(struct worker *worker);

static inline struct worker *worker_of(struct worker_state *state)
{
    return CONTAINER_OF(state, struct worker, state);
}
