/* How a family keeps state of its own, and hears of what concerns it, without the core knowing what that is.
 * A feature may keep some for the process, some in each worker, and some in those sessions that use it.
 * Everything in it is optional, except that one with state in sessions has `session_ends`. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum {
    MAX_FEATURES = 32,
    MAX_SESSION_FEATURES = 12, /* each costs every client a pointer */
};

/* A session's modes are the little that everyone may know of its features. */
enum session_mode {
    MODE_IN_MULTI = 1 << 0,
    MODE_WATCHING = 1 << 1,
    MODE_SUBSCRIBED = 1 << 2,
    MODE_TRACKING = 1 << 3,
    MODE_MONITOR = 1 << 4,
};

/* What CLIENT INFO tells of them. */
struct session_summary {
    size_t channels, patterns, shard_channels;
    size_t queued_commands, queued_bytes;
    bool tracks_prefixes; /* CLIENT TRACKING with BCAST */
};

struct counters;
struct worker_state;
struct session;

struct feature {
    /* For the process: zeroed memory that every worker sees. The hooks run while there is no worker. */
    size_t shared_size;
    void (*process_starts)(void *shared);
    void (*process_stops)(void *shared);

    /* For a worker: likewise zeroed. By `worker_stops`, its sessions are gone and its own calls cancelled. */
    size_t worker_size;
    void (*worker_starts)(struct worker_state *worker);
    void (*worker_stops)(struct worker_state *worker);
    void (*worker_sees_topology)(struct worker_state *worker);
    void (*worker_tidies)(struct worker_state *worker); /* about once a second */
    void (*add_counters)(const struct worker_state *worker, struct counters *counters);

    /* For a session, while session_attach has given it state. */
    enum session_mode mode;
    bool outlasts_reset;
    void (*session_ends)(struct session *session);     /* or is reset. It must detach the state */
    void (*lane_changes)(struct session *session);     /* links that it borrowed are no longer fit */
    void (*identity_changes)(struct session *session); /* its user or options; after any `lane_changes` */
    void (*topology_changes)(struct session *session);
    void (*describe)(const struct session *session, struct session_summary *summary);

    /* Set once, by shared_state_add_feature. */
    size_t index, session_index;
};
