#include "scan/repair.h"

#include "base/log.h"
#include "scan/job.h"
#include "scan/migration_log.h"

#include <math.h>

enum {
    LIKELY_BASES = 8 /* each is one more chance that a guard matches by accident */
};

static const struct holder *holder_of(const struct scan_job *job)
{
    return &job->pass.base->nodes[job->pass.node].holder;
}

/* Walking */

static const char *explain(const struct scan_job *job, const struct plan *plan)
{
    const struct holder *before = holder_of(job);
    const struct report *after = reports_find(&job->engine->reports, before->endpoint.id);
    if (!plan->is_whole)
        return "they have moved, or are moving";
    if (!after || after->node.traces.process != before->traces.process || after->node.traces.slots == 0)
        return "it has restarted, failed over or given up its slots";
    if (before->traces.imports != after->node.traces.imports)
        return "it has imported keys, so its own may have left and come back";
    if (before->traces.epoch != after->node.traces.epoch)
        return "its epoch has changed, so its keys may have left and come back";
    return "its cursors were not as expected";
}

static void announce(struct scan_job *job, const struct plan *plan)
{
    char name[ADDRESS_TEXT_SIZE];
    job->engine->counters.repairs++;
    if (job->pass.node == NO_NODE)
        log_debug(
            "scan: repairs %u of the slots: they were moving, or had no owner, when the iteration began",
            slot_set_count(&plan->slots));
    else
        log_debug("scan: repairs %u of the slots of node %s: %s", slot_set_count(&plan->slots),
                  address_format(&holder_of(job)->endpoint.address, name), explain(job, plan));
}

static void walk(struct scan_job *job, struct plan *plan)
{
    const struct repair *repair = &job->repair;
    slot_set_keep_range(&plan->slots, repair->slot, SLOT_COUNT);
    if (slot_set_is_empty(&plan->slots)) {
        pass_leave_node(job);
        return;
    }
    if (repair->is_new || plan->is_whole != repair->is_whole)
        announce(job, plan);
    job->may_repeat = true;
    read_ahead_drop(job);
    job->yield = (struct yield){0};
    (repair->is_new ? walk_begin : walk_resume)(job, CURSOR_NODE_REPAIR_INSIDE, plan, pass_leave_node);
}

/* Planning */

static void on_survey(struct scan_job *job, struct survey *now)
{
    const struct repair *repair = &job->repair;
    struct plan plan;
    if (repair->is_whole) {
        plan_node(job->pass.base, job->pass.node, &plan);
        plan.swept = repair->swept;
    } else {
        plan_by_survey(job->pass.base, job->pass.node, now, &plan);
    }
    walk(job, &plan);
}

static bool has_same_departures(const struct holder *a, const struct holder *b)
{
    return a->traces.process == b->traces.process && a->traces.departures == b->traces.departures;
}

/* Keys that were migrated may lie stranded on a target of which their source no longer knows. Only a survey
 * finds such a target. `now` is what is known of the node. */
static bool needs_survey(const struct scan_job *job, const struct holder *now)
{
    bool is_recent = false;
    const struct survey *last = surveyor_last(job->engine->surveyor, &is_recent);
    if (!last)
        return true;
    if (is_recent && !job->repair.is_new)
        return false;
    if (job->pass.node == NO_NODE)
        return last->digest != job->pass.base->digest;
    const struct survey_node *seen = survey_find(last, holder_of(job));
    if (!now)
        return seen && has_same_departures(&seen->holder, holder_of(job));
    return !seen || !has_same_departures(&seen->holder, now);
}

static void repair_whole(struct scan_job *job)
{
    job->repair.is_whole = true;
    if (needs_survey(job, NULL))
        job_survey(job, NEED_FRESH, on_survey);
    else
        on_survey(job, NULL);
}

static void on_migration_log(struct scan_job *job, const struct response *response)
{
    job->repair.swept = CURSOR_ALL_SWEPT;
    if (!response_is_from_other(response, holder_of(job)) &&
        migration_log_has_only_imports(response->replies, holder_of(job)->clock_s))
        pass_leave_node(job);
    else
        repair_whole(job);
}

static void on_report(struct scan_job *job, const struct report *report)
{
    const struct survey *base = job->pass.base;
    const struct slot_set *importing = &job->engine->reports.importing;
    struct plan plan;
    plan_by_report(base, job->pass.node, report, importing, &plan);
    if (plan.is_whole && job->repair.is_new &&
        plan_hinges_on_exports(base, job->pass.node, report, importing)) {
        struct batch batch = {.node = &report->node.endpoint, .count = 1};
        migration_log_request(report, &batch.commands);
        job_send(job, AS_PROXY, &batch, on_migration_log);
    } else if (!has_same_departures(&report->node, holder_of(job)) && needs_survey(job, &report->node)) {
        job_survey(job, NEED_FRESH, on_survey);
    } else {
        walk(job, &plan);
    }
}

/* Beginning */

static void begin(struct scan_job *job, struct repair repair)
{
    struct plan plan;
    plan_node(job->pass.base, job->pass.node, &plan);
    plan.is_whole = repair.is_whole;
    plan.swept = repair.swept;
    repair.slot = slot_set_next(&plan.slots, repair.slot);
    repair.is_new = true;
    job->repair = repair;
    if (repair.slot == SLOT_COUNT) {
        pass_leave_node(job);
        return;
    }
    struct cursor cursor = plan_cursor(&plan, repair.slot);
    job_save(job, &cursor);
    if (repair.is_whole)
        repair_whole(job);
    else
        job_read(job, &job->pass.holder.endpoint, NEED_FRESH, on_report);
}

void repair_confirm(struct scan_job *job)
{
    begin(job, (struct repair){0});
}

void repair_whole_node(struct scan_job *job, double swept)
{
    uint32_t units = (uint32_t)ceil(MIN_OF(swept, 1) * CURSOR_ALL_SWEPT);
    begin(job, (struct repair){.is_whole = true, .swept = units});
}

void repair_open_slots(struct scan_job *job, unsigned slot)
{
    job->pass.node = NO_NODE;
    begin(job, (struct repair){.slot = slot, .is_whole = true});
}

/* Resuming */

static void recall_plan(const struct scan_engine *engine, const struct survey *base, unsigned slot,
                        bool is_whole, struct plan *plan)
{
    unsigned node = base->owner[slot];
    const struct report *report =
        node == NO_NODE ? NULL : reports_find(&engine->reports, base->nodes[node].holder.endpoint.id);
    if (report && !is_whole)
        plan_by_report(base, node, report, &engine->reports.importing, plan);
    else
        plan_node(base, node, plan);
    slot_set_add(&plan->slots, slot);
    plan->is_whole = is_whole || node == NO_NODE;
    plan->swept = 0;
}

static bool is_issued_for(const struct reports *reports, const struct cursor *cursor, const struct plan *plan)
{
    unsigned slot = cursor->field[FIELD_SLOT];
    for (size_t i = 0; i < reports->count; i++) {
        const struct report *report = reports->items[i];
        if (!slot_set_has(&report->owned, slot) && !slot_set_has(&report->importing, slot))
            continue;
        struct slot_run run = slot_run_on(report, &reports->importing, plan, slot, SLOT_COUNT);
        if (slot_run_resumes(&run, plan, cursor))
            return true;
    }
    return false;
}

/* Inside a slot, one guard stands for both the survey and the holder. Without a bookmark, the surveys that
 * iterations have lately used are tried with the slot's holders. */
static struct survey *recognise(const struct scan_engine *engine, const struct cursor *cursor,
                                struct plan *plan)
{
    struct survey *bases[LIKELY_BASES];
    struct survey *found = NULL;
    size_t count = history_list_surveys(engine->history, bases, LIKELY_BASES);
    for (size_t i = 0; i < 2 * count && !found; i++) {
        recall_plan(engine, bases[i / 2], cursor->field[FIELD_SLOT], i % 2, plan);
        if (is_issued_for(&engine->reports, cursor, plan))
            found = history_find_survey(engine->history, plan->base);
    }
    for (size_t i = 0; i < count; i++)
        survey_release(bases[i]);
    return found;
}

struct survey *repair_recall(const struct scan_engine *engine, const struct cursor *cursor, struct plan *plan)
{
    struct cursor before = *cursor;
    struct bookmark bookmark;
    if (cursor->kind == CURSOR_NODE_REPAIR_INSIDE) {
        if (!history_find_bookmark(engine->history, cursor, &bookmark))
            return recognise(engine, cursor, plan);
        before = plan_cursor(&bookmark.plan, cursor->field[FIELD_SLOT]);
    }
    struct survey *base = history_find_survey(engine->history, before.field[FIELD_GUARD]);
    if (base) {
        recall_plan(engine, base, before.field[FIELD_SLOT], before.field[FIELD_WHOLE], plan);
        plan->swept = before.field[FIELD_SWEPT];
    }
    return base;
}

/* Fails, having done nothing, if the engine cannot tell which survey the iteration began with. */
static bool try_resume(struct scan_job *job)
{
    struct plan plan;
    job->pass.base = repair_recall(job->engine, &job->cursor, &plan);
    if (!job->pass.base)
        return false;
    unsigned slot = job->cursor.field[FIELD_SLOT];
    job->pass.node = job->pass.base->owner[slot];
    job->repair = (struct repair){slot, .is_whole = plan.is_whole, .swept = plan.swept};
    const struct endpoint *node = plan.is_whole ? NULL : job_route(job, holder_of(job));
    if (plan.is_whole)
        repair_whole(job);
    else if (node)
        job_read(job, node, NEED_FRESH, on_report);
    else
        job_survey(job, NEED_FRESH, on_survey);
    return true;
}

static void on_base_sought(struct scan_job *job, struct survey *now)
{
    survey_release(history_find_survey(job->engine->history, now->guard)); /* It is now a likely one. */
    if (!try_resume(job))
        walk_every_slot(job, 0);
}

void repair_resume(struct scan_job *job)
{
    if (!try_resume(job))
        job_survey(job, NEED_FRESH, on_base_sought);
}
