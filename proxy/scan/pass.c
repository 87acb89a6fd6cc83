#include "scan/pass.h"

#include "scan/job.h"
#include "scan/progress.h"

static void enter_node(struct scan_job *job);

void pass_clear(struct pass *pass)
{
    survey_release(pass->base);
    survey_release(pass->now);
    pass->base = pass->now = NULL;
    pass->is_borrowed = false;
}

/* Goes to the start of the first node, from `node` on, that has a whole slot. Fails if there is none. */
static bool move_to_node(struct pass *pass, unsigned node)
{
    while (node < pass->base->node_count && pass->base->nodes[node].holder.slot_count == 0)
        node++;
    if (node == pass->base->node_count)
        return false;
    pass->node = node;
    pass->position = survey_start(pass->base, node);
    return true;
}

static void save(struct scan_job *job)
{
    struct cursor cursor = survey_pack(job->pass.base, job->pass.node, job->pass.position);
    job_save(job, &cursor);
}

void pass_leave_node(struct scan_job *job)
{
    if (job->pass.node == NO_NODE) {
        job_complete(job);
    } else if (!move_to_node(&job->pass, job->pass.node + 1)) {
        repair_open_slots(job, 0);
    } else {
        save(job);
        (job_should_stop(job) ? job_reply : enter_node)(job);
    }
}

/* Sweeping */

static bool is_at_start(const struct pass *pass)
{
    return pass->position.table == 0 && pass->position.slot == survey_start(pass->base, pass->node).slot;
}

static void give_up_sweep(struct scan_job *job)
{
    struct cursor cursor = survey_pack(job->pass.base, job->pass.node, job->pass.position);
    repair_whole_node(job, progress_of_sweep(job->engine, job->query.database, job->pass.base, &cursor));
}

static void on_swept(struct scan_job *job, enum sweep_outcome outcome, struct position position)
{
    struct pass *pass = &job->pass;
    if (outcome == SWEEP_PAUSED) {
        pass->position = position;
        save(job);
        job_reply(job);
    } else if (outcome == SWEEP_FINISHED) {
        /* The last step does not say how many keys it looked at. */
        if (is_at_start(pass))
            job->examined = MAX_OF(job->examined, job->sweep.examined_before +
                                                      holder_keys(&pass->holder, job->query.database));
        repair_confirm(job);
    } else {
        job_discard(job);
        give_up_sweep(job);
    }
}

static bool is_whole_on_node(const struct scan_job *job, unsigned slot)
{
    return job->pass.base->owner[slot] == job->pass.node;
}

static void sweep(struct scan_job *job)
{
    struct pass *pass = &job->pass;
    sweep_start(job, &(struct sweep_order){
                         .node = &pass->holder,
                         .position = pass->position,
                         .table_bits = job_table_bits(job, survey_table_bits(pass->base, pass->node)),
                         .wants = is_whole_on_node,
                         .done = on_swept,
                     });
}

/* Entering a node */

static void on_first_survey(struct scan_job *job, struct survey *survey);

static void sweep_if_steady(struct scan_job *job, const struct holder *now, const struct plan *plan)
{
    struct pass *pass = &job->pass;
    if (!now || plan->is_whole) {
        give_up_sweep(job);
        return;
    }
    pass->holder.endpoint = now->endpoint;
    pass->holder.keys = now->keys;
    sweep(job);
}

static void on_glance(struct scan_job *job, const struct report *report)
{
    struct pass *pass = &job->pass;
    uint64_t keys = holder_keys(&pass->holder, job->query.database);
    uint64_t keys_now = holder_keys(&report->node, job->query.database);
    bool is_as_surveyed = traces_are_equal(&pass->holder.traces, &report->node.traces) &&
                          keys_now >= keys - keys / 8 && keys_now <= keys + keys / 8;
    if (pass->is_borrowed && !is_as_surveyed) {
        pass_clear(pass);
        job_survey(job, NEED_RECENT, on_first_survey);
        return;
    }
    pass->is_borrowed = false;
    struct plan plan;
    plan_by_report(pass->base, pass->node, report, &job->engine->reports.importing, &plan);
    sweep_if_steady(job, &report->node, &plan);
}

static void on_doubt_settled(struct scan_job *job, struct survey *now)
{
    job->pass.now = survey_retain(now);
    enter_node(job);
}

static void enter_node(struct scan_job *job)
{
    struct pass *pass = &job->pass;
    pass->holder = pass->base->nodes[pass->node].holder;
    if (pass->now) {
        const struct survey_node *found = survey_find(pass->now, &pass->holder);
        if (found && !is_at_start(pass)) { /* It may yet turn out to have been steady. */
            pass->holder.endpoint = found->holder.endpoint;
            sweep(job);
        } else {
            struct plan plan;
            plan_by_survey(pass->base, pass->node, pass->now, &plan);
            sweep_if_steady(job, found ? &found->holder : NULL, &plan);
        }
        return;
    }
    const struct endpoint *routed = job_route(job, &pass->holder);
    if (!routed) {
        job_survey(job, NEED_FRESH, on_doubt_settled);
        return;
    }
    pass->holder.endpoint = *routed;
    if (is_at_start(pass))
        job_read(job, routed, NEED_RECENT, on_glance);
    else
        sweep(job);
}

/* Beginning */

static void begin_with(struct scan_job *job, struct survey *survey)
{
    job->pass.base = survey_retain(survey);
    if (!history_add_survey(job->engine->history, survey))
        walk_every_slot(job, 0);
    else if (move_to_node(&job->pass, 0))
        enter_node(job);
    else
        repair_open_slots(job, 0);
}

static void on_first_survey(struct scan_job *job, struct survey *survey)
{
    job->pass.now = survey_retain(survey);
    begin_with(job, survey);
}

static bool routing_agrees(const struct scan_engine *engine, const struct survey *survey)
{
    for (size_t i = 0; i < survey->node_count; i++)
        if (!engine_routing_agrees(engine, &survey->nodes[i].holder))
            return false;
    return true;
}

/* Any earlier survey is a safe start, since each node is confirmed against it. But one that is out of date
 * makes for more repair, and another proxy may never have seen its like. */
void pass_begin(struct scan_job *job)
{
    bool is_recent = false;
    struct survey *last = surveyor_last(job->engine->surveyor, &is_recent);
    job->pass.is_borrowed = is_recent && job->retries == 0 && routing_agrees(job->engine, last);
    if (job->pass.is_borrowed)
        begin_with(job, last);
    else
        job_survey(job, NEED_RECENT, on_first_survey);
}

/* Resuming */

static void resume_from_base(struct scan_job *job)
{
    struct pass *pass = &job->pass;
    if (!pass->base || !survey_unpack(pass->base, &job->cursor, &pass->node, &pass->position)) {
        walk_every_slot(job, 0);
        return;
    }
    read_ahead_resume(job);
    enter_node(job);
}

/* Version 1 confirmed no node on the way. If the cluster is still as it was, that confirms them all. */
static void on_guard_sought(struct scan_job *job, struct survey *now)
{
    job->pass.now = survey_retain(now);
    job->pass.base = engine_find_base(job->engine, job->cursor.field[FIELD_GUARD], now);
    resume_from_base(job);
}

void pass_resume(struct scan_job *job)
{
    job->pass.base = history_find_survey(job->engine->history, job->cursor.field[FIELD_GUARD]);
    if (job->pass.base)
        resume_from_base(job);
    else
        job_survey(job, NEED_FRESH, on_guard_sought);
}

static void on_old_guard_sought(struct scan_job *job, struct survey *now)
{
    unsigned slot = job->cursor.field[FIELD_SLOT];
    if (now->old_guard != job->cursor.field[FIELD_GUARD]) {
        walk_every_slot(job, slot);
        return;
    }
    job->pass.base = survey_retain(now);
    repair_open_slots(job, slot);
}

void pass_resume_old_repair(struct scan_job *job)
{
    job_survey(job, NEED_FRESH, on_old_guard_sought);
}
