/* The inside of an engine: its exchanges with nodes, and what it remembers of their reports. */
#pragma once

#include "base/clock.h"
#include "base/list.h"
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

struct scan_exchange {
    struct list in_engine;
    struct endpoint node;
    int64_t sent_us;
    bool optional;             /* give up on it after ENGINE_PATIENCE_US */
    response_handler *handler; /* NULL once abandoned */
    void *owner;
};

struct scan_engine {
    struct scan_host host;
    struct scan_settings settings;
    struct scan_counters counters;
    struct scan_history *history;
    struct surveyor *surveyor;
    struct list exchanges, jobs;
    struct list searches; /* idle read-ahead, oldest first */
    size_t search_count, read_ahead_bytes;
    bool timer_is_set;

    /* The latest report of each node, without its view. It may be of any age. */
    struct report **reports;
    size_t report_count;
    struct slot_set importing; /* in any of them */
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

/* Makes sure that a tick follows. */
void engine_keep_ticking(struct scan_engine *engine);

/* Frees `commands`. The handler runs later and once, unless the exchange is abandoned before. */
struct scan_exchange *engine_send(struct scan_engine *engine, void *caller, const struct endpoint *node,
                                  struct buffer *commands, size_t count, response_handler *handler,
                                  void *owner);

/* Takes a pointer to NULL too, and leaves one. */
void exchange_abandon(struct scan_exchange **exchange);

/* Reads the answer to report_request and remembers it. The caller drops the view. Otherwise says why not. */
bool engine_take_report(struct scan_engine *engine, const struct response *response,
                        const struct topology *expected, struct report *out, char cause[CAUSE_SIZE]);

/* These return NULL if there is none, and otherwise a report that is valid until the next is taken. */
const struct report *engine_last_report(const struct scan_engine *engine, const char *id);
const struct report *engine_last_importer(const struct scan_engine *engine, unsigned slot);

void engine_forget_report(struct scan_engine *engine, const char *id);

/* Whether the response is known to come from another process than the holder's. If it is not known, the next
 * report of the node will tell. */
static inline bool response_is_from_other(const struct response *response, const struct holder *holder)
{
    return response->process != 0 && response->process != holder->traces.process;
}

/* Names the node and what is wrong with its answer: the failure, its first error, or else its shape. */
void response_explain(const struct response *response, char cause[CAUSE_SIZE]);
