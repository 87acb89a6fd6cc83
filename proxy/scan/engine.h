/* The inside of an engine: its exchanges with nodes, and its timer. */
#pragma once

#include "base/clock.h"
#include "base/list.h"
#include "scan/census.h"
#include "scan/reports.h"
#include "scan/scan.h"

enum {
    CAUSE_SIZE = ADDRESS_TEXT_SIZE + 256
};

#define ENGINE_TICK_US (20 * US_PER_MS)

/* How long a silent node is waited for when there is something better to do. */
#define ENGINE_PATIENCE_US (250 * US_PER_MS)

/* Valid during the callback. */
struct response {
    const struct endpoint *node;
    const char *failure; /* why there are no replies, or NULL */
    struct bytes replies;
    uint64_t process;
};

typedef void response_handler(void *owner, const struct response *response);

/* Commands for one node. */
struct batch {
    const struct endpoint *node;
    struct buffer commands;
    size_t count;
    int32_t database; /* 0 will do for what concerns none */
    struct work work; /* if it has any keys, the batch waits for its turn */
    void *caller;     /* whose user sends it; NULL for the proxy's own. It must outlive that wait */
    response_handler *handler;
    void *owner;
};

struct scan_exchange {
    struct list in_engine;
    struct scan_engine *engine;
    struct endpoint node;
    struct batch batch; /* its `handler` is NULL once the exchange is abandoned */
    struct turn turn;
    bool is_sent;
    int64_t sent_us;
    bool optional; /* give up on it after ENGINE_PATIENCE_US */
};

struct scan_engine {
    struct scan_host host;
    struct scan_settings settings;
    struct scan_counters counters;
    struct scan_history *history;
    struct node_share *share;
    struct surveyor *surveyor;
    struct reports reports;
    struct census censuses[CENSUS_DATABASES];
    struct list exchanges, jobs;
    struct list searches; /* idle read-ahead, oldest first */
    size_t search_count, read_ahead_bytes;
    int64_t tick_us; /* when the timer is set for, or 0 */
};

static inline int64_t engine_now_us(const struct scan_engine *engine)
{
    return engine->host.now_us(engine->host.context);
}

static inline uint64_t engine_random(const struct scan_engine *engine)
{
    return engine->host.random(engine->host.context);
}

static inline const struct topology *engine_routing(const struct scan_engine *engine)
{
    return engine->host.routing(engine->host.context);
}

static inline void engine_refresh_routing(const struct scan_engine *engine)
{
    engine->host.refresh_routing(engine->host.context);
}

/* The node as the routing map has it, or NULL. */
const struct topology_node *engine_routed_node(const struct scan_engine *engine, const char *id);

/* Whether the routing map gives the node the epoch and the number of slots that the holder has. */
bool engine_routing_agrees(const struct scan_engine *engine, const struct holder *holder);

/* The survey that a guard of the node pass stands for, as a new reference, or NULL. A guard of version 1 can
 * only stand for `now`, which may be NULL. */
struct survey *engine_find_base(const struct scan_engine *engine, uint32_t guard, struct survey *now);

/* Makes sure that a tick follows. */
void engine_keep_ticking(struct scan_engine *engine);

/* Takes over the batch's commands. The handler runs later and once, unless the exchange is abandoned
 * before. */
struct scan_exchange *engine_send(struct scan_engine *engine, const struct batch *batch);

/* The same for work that may be left out: returns NULL, having freed the commands, if it would have to
 * wait. */
struct scan_exchange *engine_send_if_free(struct scan_engine *engine, const struct batch *batch);

/* Takes a pointer to NULL too, and leaves one. */
void exchange_abandon(struct scan_exchange **pointer);

/* Whether the response is known to come from another process than the holder's. If it is not known, the next
 * report of the node will tell. */
static inline bool response_is_from_other(const struct response *response, const struct holder *holder)
{
    return response->process != 0 && response->process != holder->traces.process;
}

/* Names the node and what is wrong with its answer: the failure, its first error, or else its shape. */
void response_explain(const struct response *response, char cause[CAUSE_SIZE]);
