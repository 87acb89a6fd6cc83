#include "scan/pass.h"

#include "scan/job.h"

static void enter_node(struct scan_job *job);

void pass_clear(struct pass *pass)
{
    survey_release(pass->base);
    survey_release(pass->now);
    pass->base = pass->now = NULL;
}

static void on_last_survey(struct scan_job *job, struct survey *now)
{
    walk_repair(job, job->pass.base, now);
}

/* Goes to the start of the first node, from `node` on, that has a whole slot. */
static void move_to_node(struct scan_job *job, size_t node)
{
    struct pass *pass = &job->pass;
    while (node < pass->base->node_count && pass->base->nodes[node].holder.slot_count == 0)
        node++;
    pass->node = node;
    if (node < pass->base->node_count)
        pass->position = survey_start(pass->base, node);
}

static void save(struct scan_job *job)
{
    struct pass *pass = &job->pass;
    struct cursor cursor = {CURSOR_REPAIR, {[FIELD_GUARD] = pass->base->guard}};
    if (pass->node < pass->base->node_count)
        cursor = survey_pack(pass->base, pass->node, pass->position);
    job_save(job, &cursor);
}

static void on_swept(struct scan_job *job, enum sweep_outcome outcome, struct position position)
{
    struct pass *pass = &job->pass;
    if (outcome == SWEEP_REPLACED)
        job_discard(job);
    if (outcome == SWEEP_PAUSED)
        pass->position = position;
    else
        move_to_node(job, pass->node + 1);
    save(job);
    if (outcome == SWEEP_PAUSED || (pass->node < pass->base->node_count && job_should_stop(job)))
        job_reply(job);
    else
        enter_node(job);
}

static bool is_whole_on_node(const struct scan_job *job, unsigned slot)
{
    return job->pass.base->owner[slot] == job->pass.node;
}

static void on_doubt_settled(struct scan_job *job, struct survey *now)
{
    job->pass.now = survey_retain(now);
    enter_node(job);
}

/* A process that owns nothing now can get its slots back only in ways that leave traces, so the repair pass
 * is sure to list them, and it may be skipped. The routing map's word is not enough for that. */
static void enter_node(struct scan_job *job)
{
    struct pass *pass = &job->pass;
    while (pass->now && pass->node < pass->base->node_count &&
           !survey_find(pass->now, &pass->base->nodes[pass->node].holder))
        move_to_node(job, pass->node + 1);
    if (pass->node == pass->base->node_count) {
        read_ahead_drop(job);
        job_survey(job, on_last_survey);
        return;
    }

    pass->holder = pass->base->nodes[pass->node].holder;
    const struct topology_node *routed = engine_routed_node(job->engine, pass->holder.endpoint.id);
    if (pass->now) {
        pass->holder.endpoint = survey_find(pass->now, &pass->holder)->holder.endpoint;
    } else if (job->retries > 0 || !routed || routed->slot_count == 0 || routed->failed) {
        job_survey(job, on_doubt_settled);
        return;
    } else {
        pass->holder.endpoint = routed->endpoint;
    }
    sweep_start(job, &(struct sweep_order){
                         .node = &pass->holder,
                         .position = pass->position,
                         .table_bits = job_table_bits(job, survey_table_bits(pass->base, pass->node)),
                         .wants = is_whole_on_node,
                         .done = on_swept,
                     });
}

static void walk_every_slot(struct scan_job *job)
{
    walk_repair(job, NULL, NULL);
}

static void on_first_survey(struct scan_job *job, struct survey *survey)
{
    struct pass *pass = &job->pass;
    pass->base = history_find_survey(job->engine->history, survey->guard);
    if (!pass->base || pass->base->digest != survey->digest) {
        walk_every_slot(job);
        return;
    }
    pass->now = survey_retain(survey);
    move_to_node(job, 0);
    enter_node(job);
}

void pass_begin(struct scan_job *job)
{
    job_survey(job, on_first_survey);
}

static void resume_from_base(struct scan_job *job)
{
    struct pass *pass = &job->pass;
    if (!pass->base || !survey_unpack(pass->base, &job->cursor, &pass->node, &pass->position)) {
        walk_every_slot(job);
        return;
    }
    read_ahead_resume(job);
    enter_node(job);
}

static void on_guard_sought(struct scan_job *job, struct survey *now)
{
    job->pass.now = survey_retain(now);
    job->pass.base = history_find_survey(job->engine->history, job->cursor.field[FIELD_GUARD]);
    resume_from_base(job);
}

void pass_resume(struct scan_job *job)
{
    job->pass.base = history_find_survey(job->engine->history, job->cursor.field[FIELD_GUARD]);
    if (job->pass.base)
        resume_from_base(job);
    else
        job_survey(job, on_guard_sought);
}
