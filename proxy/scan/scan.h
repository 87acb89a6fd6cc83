/* Cluster-wide SCAN: all that the rest of the proxy needs of this folder's engine.
 *
 *     SCAN 0 --> survey --> for each node: sweep --> confirm --> repair --> 0
 *              (surveyor)           (pass, read_ahead)   (repair)    |
 *     SCAN 0 MATCH {tag}* ------------------------------------>  slot walk  (walk, listing)
 *     a cursor of PROXY SCAN SPLIT --------------------------->  slot walk
 *
 * An engine belongs to one thread and does no I/O: its host sends commands and keeps time for it. */
#pragma once

#include "paging/page.h"
#include "paging/query.h"
#include "scan/history.h"
#include "scan/share.h"

struct scan_engine;
struct scan_job;
struct scan_exchange;

/* None of these may call back into the engine before it returns. */
struct scan_host {
    void *context;

    /* Sends `count` commands to a node's database in RESP2, as the user of `caller` or, if that is NULL, as
     * the proxy's own. It copies what it needs. scan_exchange_answer or scan_exchange_fail must follow,
     * exactly once. */
    void (*send)(void *context, void *caller, const struct endpoint *node, int32_t database,
                 struct bytes commands, size_t count, struct scan_exchange *exchange);

    /* The routing map, which may lag, or NULL if there is none yet. Valid until the engine returns. */
    const struct topology *(*routing)(void *context);
    void (*refresh_routing)(void *context);

    /* Asks for one call of scan_engine_tick, in place of any that is still to come. */
    void (*set_timer)(void *context, int64_t after_us);
    int64_t (*now_us)(void *context);
    uint64_t (*random)(void *context);
};

struct scan_settings {
    size_t max_node_count;    /* the largest COUNT that a node is sent */
    int64_t call_time_us;     /* a job that has made progress starts no more work after this */
    int64_t timeout_us;       /* a job that has made none fails after this */
    unsigned node_share;      /* in per cent */
    size_t read_ahead_memory; /* for this engine */
    size_t prefetch_count;    /* from this COUNT on, a dense iteration's next page is read ahead too */
    size_t small_slot_keys;
    size_t page_bytes;    /* a page stops growing here */
    unsigned narrow_bits; /* if not 0, cursors keep no more bits of a table cursor, as if tables were vast */
};

struct scan_counters {
    uint64_t pages;
    uint64_t narrowed;         /* iterations that walked one slot */
    uint64_t repairs;          /* times that slots had to be walked instead of swept, or as well */
    uint64_t restarts;         /* slots that were begun again */
    uint64_t surveys;          /* reads of every primary */
    uint64_t read_ahead_steps; /* node SCANs that were answered from pages read ahead */
};

struct scan_result {
    struct bytes error; /* a RESP error, or empty */
    uint64_t cursor;
    const struct page *page;
    bool
        may_repeat; /* keys have moved, so this page or a later one may have some that were returned before */
};

/* The job is gone when this returns, and so is the result. It may start another job. */
typedef void scan_done(void *caller, const struct scan_result *result);

/* `history` and `share` must outlive the engine. */
struct scan_engine *scan_engine_create(const struct scan_host *host, struct scan_history *history,
                                       struct node_share *share, const struct scan_settings *settings);

/* Every job must have ended. Exchanges that the host still holds stay valid until it settles them. */
void scan_engine_destroy(struct scan_engine *engine);

void scan_engine_configure(struct scan_engine *engine, const struct scan_settings *settings);
void scan_engine_tick(struct scan_engine *engine);
const struct scan_counters *scan_engine_counters(const struct scan_engine *engine);

/* `replies` are those of all the commands, in order. `process` is bytes_hash(run_id, 0), or 0 if it is
 * unknown. */
void scan_exchange_answer(struct scan_exchange *exchange, struct bytes replies, uint64_t process);
void scan_exchange_fail(struct scan_exchange *exchange, const char *cause);

/* Who asks. What was read ahead for one is kept from the others. */
struct scan_identity {
    uint64_t user;
    uint64_t connection;
};

/* One call of SCAN. It copies the query. `caller` goes to `done` and to the host's `send`. */
struct scan_job *scan_job_create(struct scan_engine *engine, const struct query *query,
                                 struct scan_identity identity, scan_done *done, void *caller);

/* `done` may run before either of these returns. */
void scan_job_start(struct scan_job *job);

/* Takes no page, but only finds out what progress.h needs to know about the cursor, as far as it can. */
void scan_job_recall(struct scan_job *job);

/* `done` will not run. */
void scan_job_cancel(struct scan_job *job);
