#include "scan/job.h"

#include "base/log.h"
#include "base/memory.h"
#include "paging/pattern.h"
#include "resp/write.h"
#include "scan/progress.h"

#include <stdio.h>

enum {
    MAX_WANTED_KEYS = 1 << 30,
    MAX_GROWTH = 8,   /* of COUNT from one step to the next, since a small sample proves little */
    YIELD_STEPS = 16, /* the yield forgets what is older than about this many of the largest steps */
    SPARSE_RATIO = 4, /* keys examined for each one found */
    MAX_BACKOFF_BITS = 4,
};

struct scan_job *scan_job_create(struct scan_engine *engine, const struct query *query,
                                 struct scan_identity identity, scan_done *done, void *caller)
{
    struct scan_job *job = memory_new(sizeof *job);
    job->engine = engine;
    job->done = done;
    job->caller = caller;
    job->identity = identity;
    job->query = *query;
    query_detach(&job->query, &job->query_bytes);
    job->only_slot = pattern_slot(query->pattern);
    job->wanted_keys = MIN_OF(query->count, (uint64_t)MAX_WANTED_KEYS);
    job->max_node_count = engine->settings.max_node_count;
    job->deadline_us = engine_now_us(engine) + engine->settings.timeout_us;
    list_append(&engine->jobs, &job->in_engine);
    return job;
}

/* Stops whatever the job is waiting for, and frees what its steps hold. */
static void halt(struct scan_job *job)
{
    exchange_abandon(&job->exchange);
    exchange_abandon(&job->reading.exchange);
    list_remove(&job->survey_request.in_surveyor);
    pass_clear(&job->pass);
    sweep_clear(&job->sweep);
    listing_clear(&job->listing);
    counting_clear(&job->counting);
    job->walk.to_the_end = false;
    read_ahead_drop(job);
}

void scan_job_cancel(struct scan_job *job)
{
    halt(job);
    list_remove(&job->in_engine);
    page_free(&job->page);
    buffer_free(&job->query_bytes);
    free(job);
}

static void end(struct scan_job *job, struct bytes error, uint64_t cursor)
{
    halt(job);
    list_remove(&job->in_engine);
    job->done(job->caller, &(struct scan_result){error, cursor, &job->page, job->may_repeat});
    scan_job_cancel(job);
}

static void renew_time(struct scan_job *job)
{
    job->stop_us = engine_now_us(job->engine) + job->engine->settings.call_time_us;
}

static void take_page(struct scan_job *job)
{
    bool narrowed = job->only_slot != NO_ONE_SLOT;
    switch (job->cursor.kind) {
    case CURSOR_START:
    case CURSOR_NARROW: /* without its pattern, it can only begin again */
        job->engine->counters.narrowed += narrowed && job->cursor.kind == CURSOR_START && job->retries == 0;
        (narrowed ? walk_narrow : pass_begin)(job);
        break;
    case CURSOR_NODE:
    case CURSOR_NODE_TICKETED:
        pass_resume(job);
        break;
    case CURSOR_NODE_REPAIR:
    case CURSOR_NODE_REPAIR_INSIDE:
        repair_resume(job);
        break;
    case CURSOR_REPAIR:
        (job->cursor.field[FIELD_GUARD] != 0 ? pass_resume_old_repair : walk_resume_every_slot)(job);
        break;
    case CURSOR_REPAIR_INSIDE:
        walk_resume_every_slot(job);
        break;
    default:
        walk_split(job);
        break;
    }
}

static void recalled(struct scan_job *job)
{
    end(job, BYTES(""), job->query.cursor);
}

static void on_base_recalled(struct scan_job *job, struct survey *survey)
{
    (void)survey;
    struct slot_set slots;
    progress_slots(job->engine, &job->cursor, &slots);
    census_count(job, &slots, recalled);
}

static void recall(struct scan_job *job)
{
    struct slot_set slots;
    bool has_looked = false;
    surveyor_last(job->engine->surveyor, &has_looked);
    if (progress_slots(job->engine, &job->cursor, &slots) || has_looked)
        census_count(job, &slots, recalled);
    else
        job_survey(job, NEED_FRESH, on_base_recalled);
}

static void attempt(struct scan_job *job)
{
    job->retry_us = 0;
    job->examined = 0;
    renew_time(job);
    job->first_step(job);
}

static void start(struct scan_job *job, job_step *first_step)
{
    job->first_step = first_step;
    if (cursor_decode(job->query.cursor, &job->cursor))
        attempt(job);
    else
        end(job, BYTES("-" INVALID_CURSOR "\r\n"), 0);
}

void scan_job_start(struct scan_job *job)
{
    start(job, take_page);
}

void scan_job_recall(struct scan_job *job)
{
    start(job, recall);
}

static void on_exchange(void *owner, const struct response *response)
{
    struct scan_job *job = owner;
    job->exchange = NULL;
    job->on_response(job, response);
}

void job_send(struct scan_job *job, enum sender sender, struct batch *batch,
              void (*on_response)(struct scan_job *job, const struct response *response))
{
    batch->caller = sender == AS_CLIENT ? job->caller : NULL;
    batch->database = sender == AS_CLIENT ? job->query.database : batch->database;
    batch->handler = on_exchange;
    batch->owner = job;
    job->on_response = on_response;
    job->exchange = engine_send(job->engine, batch);
    if (!job->exchange->is_sent) { /* Waiting for a turn is no trouble. */
        int64_t wait_us = job->exchange->turn.start_us - engine_now_us(job->engine);
        job->deadline_us += wait_us;
        job->waited_us += wait_us;
    }
}

static void note_unread(struct scan_job *job, const char *cause)
{
    if (!reading_was_refused(cause)) {
        job_trouble(job, "%s", cause);
        return;
    }
    struct buffer error = {0};
    resp_error(&error, "%s", cause);
    job_fail(job, buffer_bytes(&error));
    buffer_free(&error);
}

static void on_reading(struct reading *reading, const struct report *report, const char *cause)
{
    struct scan_job *job = CONTAINER_OF(reading, struct scan_job, reading);
    if (report)
        job->on_report(job, report);
    else
        note_unread(job, cause);
}

void job_read(struct scan_job *job, const struct endpoint *node, enum reading_need need,
              void (*on_report)(struct scan_job *job, const struct report *report))
{
    job->on_report = on_report;
    job->reading = (struct reading){job->engine, *node, need, .done = on_reading};
    reading_start(&job->reading);
}

static void on_survey_request(struct survey_request *survey_request, struct survey *survey, const char *cause)
{
    struct scan_job *job = CONTAINER_OF(survey_request, struct scan_job, survey_request);
    if (!survey) {
        note_unread(job, cause);
        return;
    }
    if (!job->has_saved)
        renew_time(job);
    job->on_survey(job, survey);
}

void job_survey(struct scan_job *job, enum reading_need need,
                void (*on_survey)(struct scan_job *job, struct survey *survey))
{
    job->survey_request.need = need;
    job->on_survey = on_survey;
    job->survey_request.granted = on_survey_request;
    surveyor_ask(job->engine->surveyor, &job->survey_request);
}

const struct endpoint *job_route(const struct scan_job *job, const struct holder *holder)
{
    const struct topology_node *node = engine_routed_node(job->engine, holder->endpoint.id);
    return job->retries == 0 && node && node->slot_count > 0 && !node->failed ? &node->endpoint : NULL;
}

uint64_t job_node_count(const struct scan_job *job)
{
    uint64_t missing = job->wanted_keys > job->page.count ? job->wanted_keys - job->page.count : 1;
    uint64_t likely = missing * (job->yield.examined + 1) / (job->yield.found + 1);
    uint64_t count = MAX_OF(missing, MIN_OF(likely, job->yield.examined * MAX_GROWTH));
    return MIN_OF(count, job->max_node_count);
}

void job_note_yield(struct scan_job *job, uint64_t examined, uint64_t found)
{
    struct yield *yield = &job->yield;
    job->examined += examined;
    *yield = (struct yield){yield->examined + examined, yield->found + found};
    if (yield->examined > YIELD_STEPS * job->max_node_count)
        *yield = (struct yield){yield->examined / 2, yield->found / 2};
}

bool job_is_sparse(const struct scan_job *job)
{
    return job->yield.examined > job->yield.found * SPARSE_RATIO;
}

bool job_is_running_out(const struct scan_job *job)
{
    int64_t half_us = job->engine->settings.timeout_us / 2;
    return engine_now_us(job->engine) + job->waited_us >= job->deadline_us - half_us;
}

bool job_should_stop(const struct scan_job *job)
{
    if (job->page.count >= job->wanted_keys || job->page.bulks.length >= job->engine->settings.page_bytes)
        return true;
    if (job->examined < job->query.count)
        return job_is_running_out(job);
    return job->page.count * 4 >= job->wanted_keys * 3 || engine_now_us(job->engine) >= job->stop_us;
}

bool job_has_room(const struct scan_job *job)
{
    return job->page.bulks.length < job->engine->settings.page_bytes && !job_is_running_out(job);
}

void job_cut_short(struct scan_job *job)
{
    job->is_cut_short = true;
    job->examined = MAX_OF(job->examined, job->query.count);
    job->stop_us = MIN_OF(job->stop_us, engine_now_us(job->engine));
}

bool job_extend(struct scan_job *job)
{
    if (!job_has_room(job))
        return false;
    job->wanted_keys = 2 * job->page.count + job->max_node_count;
    renew_time(job);
    return true;
}

unsigned job_table_bits(const struct scan_job *job, unsigned width)
{
    unsigned narrow = job->engine->settings.narrow_bits;
    return narrow > 0 ? MIN_OF(narrow, width) : width;
}

void job_save(struct scan_job *job, const struct cursor *cursor)
{
    job->has_saved = true;
    job->saved_end = page_end(&job->page);
    job->saved_cursor = *cursor;
}

void job_discard(struct scan_job *job)
{
    page_cut(&job->page, job->saved_end);
}

void job_reply(struct scan_job *job)
{
    job_discard(job);
    job->engine->counters.pages++;
    end(job, BYTES(""), read_ahead_park(job, job->saved_cursor));
}

void job_complete(struct scan_job *job)
{
    job_save(job, &(struct cursor){.kind = CURSOR_START});
    job_reply(job);
}

void job_trouble(struct scan_job *job, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(job->cause, sizeof job->cause, format, arguments);
    va_end(arguments);
    log_debug("scan: is held up: %s", job->cause);

    halt(job);
    engine_refresh_routing(job->engine);
    if (job->has_saved) {
        job_reply(job);
        return;
    }
    job_discard(job);
    int64_t backoff_us = (ENGINE_TICK_US << MIN_OF(job->retries, (unsigned)MAX_BACKOFF_BITS)) / 2;
    job->retry_us = engine_now_us(job->engine) + backoff_us;
    job->retries++;
    engine_keep_ticking(job->engine);
}

void job_fail(struct scan_job *job, struct bytes error)
{
    if (job->has_saved)
        job_reply(job);
    else
        end(job, error, 0);
}

static bool will_pass(struct bytes error)
{
    static const char *const codes[] = {"-LOADING",    "-BUSY",     "-CLUSTERDOWN",
                                        "-MASTERDOWN", "-TRYAGAIN", "-MOVED"};
    for (size_t i = 0; i < COUNT_OF(codes); i++)
        if (bytes_start_with(error, codes[i]))
            return true;
    return false;
}

void job_bad_response(struct scan_job *job, enum sender sender, const struct response *response)
{
    if (sender == AS_CLIENT && resp_is_error(response->replies) && !will_pass(response->replies)) {
        end(job, response->replies, 0);
        return;
    }
    /* The cause is logged, and all but the code of an error may quote a pattern or a key. */
    char cause[CAUSE_SIZE], code[CAUSE_SIZE];
    struct response brief = *response;
    if (resp_is_error(response->replies) &&
        bytes_to_string(resp_error_code(resp_read(response->replies).text), code, sizeof code))
        brief.failure = code;
    response_explain(&brief, cause);
    job_trouble(job, "%s", cause);
}

static void give_up(struct scan_job *job)
{
    const struct scan_exchange *awaited = job->exchange ? job->exchange : job->reading.exchange;
    const struct endpoint *silent = awaited ? &awaited->node : NULL;
    if (list_is_linked(&job->survey_request.in_surveyor))
        silent = surveyor_straggler(job->engine->surveyor);
    if (job->cause[0] == '\0' && silent)
        response_explain(&(struct response){silent, "it does not answer", BYTES(""), 0}, job->cause);

    struct buffer error = {0};
    resp_error(&error, "CLUSTERDOWN %s; no key was skipped, so send the same cursor again later",
               job->cause[0] != '\0' ? job->cause : "a node does not answer");
    end(job, buffer_bytes(&error), 0);
    buffer_free(&error);
}

void job_tick(struct scan_job *job, int64_t now_us)
{
    /* Only a job that must finish its slot or its COUNT in this call gains by holding on to a page. */
    bool may_end = !job->walk.to_the_end && job->examined >= job->query.count;
    bool is_late = now_us >= job->deadline_us || (may_end && now_us >= job->stop_us + ENGINE_PATIENCE_US);
    if (job->has_saved && is_late)
        job_reply(job);
    else if (now_us >= job->deadline_us)
        give_up(job);
    else if (job->retry_us != 0 && now_us >= job->retry_us)
        attempt(job);
}
