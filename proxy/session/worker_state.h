/* All that one worker needs to serve commands. Nothing in it is touched by another thread. */
#pragma once

#include "catalog/catalog.h"
#include "cluster/monitor.h"
#include "resp/request.h"
#include "session/counters.h"
#include "session/passwords.h"
#include "session/shared_state.h"

/* Work that outlives its client, and that a drain waits for: it may hold an element of a list. */
struct chore {
    struct list in_service;
    size_t bytes;                         /* that it holds, roughly */
    void (*abandon)(struct chore *chore); /* when the worker stops; frees it */
};

struct service {
    struct loop *loop;
    const struct config *config;
    struct fleet *fleet;
    const struct catalog *catalog; /* NULL until the cluster has been found */
    struct cluster_news news;      /* its topology is the router's */

    bool draining;

    struct lane own_lane; /* as the proxy's own user */
    struct flow own_flow; /* calls that belong to no client, in no order */

    struct list sessions, identities, chores;
    struct passwords passwords;
    struct identity *anonymous;
    size_t identity_count;
    void *states[MAX_FEATURES]; /* each feature's own */

    /* Scratch space, valid until the next use. */
    struct buffer scratch;
    struct words reread;
    uint16_t *part_of_slot; /* all zero between uses */

    uint64_t answered, waited_us; /* requests, and the latencies of those that did not block */
    int64_t ordinary_us;          /* when the last plain keyed command came */
    struct counters counters;
    struct command_counters *command_counters; /* by command id */
    struct router router;
};

void service_init(struct service *service, struct loop *loop, const struct config *config,
                  struct fleet *fleet);

/* Every session must be gone. */
void service_destroy(struct service *service);

void service_take_news(struct service *service, const struct cluster_news *news,
                       const struct catalog *catalog);

/* Call about once a second. */
void service_tidy(struct service *service);

/* Frees the scratch space, which keeps the size of the largest command. */
void service_trim(struct service *service);

/* The worker's counters, with its features'. */
struct counters service_count(const struct service *service);

static inline void *feature_in_worker(const struct feature *feature, const struct service *service)
{
    return service->states[feature->index];
}

static inline void *feature_in_process(const struct feature *feature, const struct service *service)
{
    return service->fleet->states[feature->index];
}

static inline bool service_is_ready(const struct service *service)
{
    return service->router.topology != NULL;
}

/* Whether the first attempt to find the cluster is over. Until then commands wait. */
static inline bool service_has_looked(const struct service *service)
{
    return service_is_ready(service) || service->news.trouble[0];
}

/* For the replies that the proxy words itself: whether the nodes are that server, in that version or later.
 */
static inline bool service_faces(const struct service *service, const char *server, const char *version)
{
    return strcmp(service->news.server, server) == 0 && strverscmp(service->news.version, version) >= 0;
}

/* An empty buffer, for one reply or command that is used at once. */
static inline struct buffer *service_scratch(struct service *service)
{
    if (EXACT_MEMORY)
        buffer_free(&service->scratch);
    service->scratch.length = 0;
    return &service->scratch;
}

/* The words of the first command in `wire`, until the next call. */
struct args service_reread(struct service *service, struct slice wire);
