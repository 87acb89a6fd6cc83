/* The inside of a job, which is one call of SCAN: its page, its time, and its way out of trouble.
 *
 * A job works in steps. After each that is known to be good it saves the page and the cursor that goes with
 * it. On trouble it answers with what it has saved, or else waits and begins again from the client's cursor.
 * Every function here that ends a step may end the job, so nothing may touch the job after such a call. */
#pragma once

#include "scan/listing.h"
#include "scan/pass.h"
#include "scan/read_ahead.h"
#include "scan/repair.h"
#include "scan/surveyor.h"
#include "scan/sweep.h"
#include "scan/walk.h"

/* How many keys were looked at, and how many of them were wanted. */
struct yield {
    uint64_t examined, found;
};

typedef void job_step(struct scan_job *job);

struct scan_job {
    struct list in_engine;
    struct scan_engine *engine;
    scan_done *done;
    void *caller;
    struct scan_identity identity;
    struct query query;
    struct buffer query_bytes;
    struct cursor cursor; /* the client's */
    int only_slot;        /* the one that the pattern implies, or NO_ONE_SLOT */

    struct page page;
    uint64_t wanted_keys;
    uint64_t max_node_count; /* the setting when it began, which the host may choose for each job */
    struct yield yield;
    uint64_t examined; /* at least so many keys, in this job */
    bool is_cut_short;
    bool may_repeat; /* for the result */
    bool has_saved;
    struct page_mark saved_end;
    struct cursor saved_cursor;

    job_step *first_step;
    unsigned retries;
    int64_t stop_us, deadline_us;
    int64_t waited_us;      /* for turns; the deadline was put off by as much */
    int64_t retry_us;       /* 0 unless it is waiting to begin again */
    char cause[CAUSE_SIZE]; /* of the latest trouble */

    /* It waits for one of these at most. */
    struct scan_exchange *exchange;
    void (*on_response)(struct scan_job *job, const struct response *response);
    struct reading reading;
    void (*on_report)(struct scan_job *job, const struct report *report);
    struct survey_request survey_request;
    void (*on_survey)(struct scan_job *job, struct survey *survey);

    struct pass pass;
    struct repair repair;
    struct walk walk;
    struct sweep sweep;
    struct listing listing;
    struct counting counting;
    struct search *search; /* or NULL */
};

enum sender {
    AS_CLIENT,
    AS_PROXY
};

/* Sets the batch's caller, handler and owner, and a client's database. A failure to get any answer reaches
 * `on_response` too. */
void job_send(struct scan_job *job, enum sender sender, struct batch *batch,
              void (*on_response)(struct scan_job *job, const struct response *response));

/* A failure to get the report is trouble. */
void job_read(struct scan_job *job, const struct endpoint *node, enum reading_need need,
              void (*on_report)(struct scan_job *job, const struct report *report));

/* `on_survey` borrows a survey that was begun after this call. */
void job_survey(struct scan_job *job, enum reading_need need,
                void (*on_survey)(struct scan_job *job, struct survey *survey));

/* Where the routing map has the node, or NULL if there is reason to doubt that it still serves slots there.
 */
const struct endpoint *job_route(const struct scan_job *job, const struct holder *holder);

/* How many keys to ask a node to look at next: what should fill the page, within the limit. */
uint64_t job_node_count(const struct scan_job *job);
void job_note_yield(struct scan_job *job, uint64_t examined, uint64_t found);
bool job_is_sparse(const struct scan_job *job);

/* Whether half of the time to its deadline is spent. */
bool job_is_running_out(const struct scan_job *job);

/* Whether the page is full; or, once COUNT keys were examined, about full or out of time. */
bool job_should_stop(const struct scan_job *job);

/* Whether the page may grow past COUNT: it is not too large, and the deadline is not near. */
bool job_has_room(const struct scan_job *job);

/* From now on it stops at the first chance, whatever its COUNT. */
void job_cut_short(struct scan_job *job);

/* Allows a full page more, and the time for it, if it has room. */
bool job_extend(struct scan_job *job);

/* How many bits of a table cursor may be kept in a field of this width. */
unsigned job_table_bits(const struct scan_job *job, unsigned width);

void job_save(struct scan_job *job, const struct cursor *cursor);

/* Drops the keys that were added since the last save. */
void job_discard(struct scan_job *job);

/* Answers with what was saved. */
void job_reply(struct scan_job *job);

/* Answers with the whole page and the cursor 0. */
void job_complete(struct scan_job *job);

void job_trouble(struct scan_job *job, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* For what waiting would not cure. It answers with what was saved, if anything, so the next call fails. */
void job_fail(struct scan_job *job, struct bytes error);

/* For an answer that is of no use. A node's refusal of the client's own command goes to the client. */
void job_bad_response(struct scan_job *job, enum sender sender, const struct response *response);

void job_tick(struct scan_job *job, int64_t now_us);
