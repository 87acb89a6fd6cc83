#include "scan/plan.h"

void plan_range(unsigned first, unsigned end, struct plan *out)
{
    *out = (struct plan){0};
    memset(&out->slots, 0xff, sizeof out->slots);
    slot_set_keep_range(&out->slots, first, end);
}

void plan_node(const struct survey *base, unsigned node, struct plan *out)
{
    *out = (struct plan){.base = base->guard, .is_whole = true};
    survey_slots(base, node, &out->slots);
}

/* `held` are the slots that `after` holds whole. A new epoch is excused by imports alone. If a slot has also
 * gone, though nothing is known to have left, then slots move in a way that leaves no trace. */
static void judge(const struct survey *base, unsigned node, const struct holder *after,
                  const struct slot_set *held, struct plan *out)
{
    const struct holder *before = &base->nodes[node].holder;
    plan_node(base, node, out);
    out->swept = CURSOR_ALL_SWEPT;
    if (!after || !holder_is_steady(before, after, ROLE_OWNER))
        return;
    struct slot_set lost = out->slots;
    slot_set_subtract(&lost, held);
    if (before->traces.epoch == after->traces.epoch || slot_set_is_empty(&lost))
        *out = (struct plan){lost, .base = base->guard};
}

void plan_by_report(const struct survey *base, unsigned node, const struct report *report,
                    const struct slot_set *importing, struct plan *out)
{
    struct slot_set held = report->owned;
    slot_set_subtract(&held, &report->migrating);
    slot_set_subtract(&held, importing);
    judge(base, node, &report->node, &held, out);
}

void plan_by_survey(const struct survey *base, unsigned node, const struct survey *now, struct plan *out)
{
    const struct survey_node *after = survey_find(now, &base->nodes[node].holder);
    struct slot_set held = {0};
    if (after)
        survey_slots(now, (unsigned)(after - now->nodes), &held);
    judge(base, node, after ? &after->holder : NULL, &held, out);
}

struct cursor plan_cursor(const struct plan *plan, unsigned slot)
{
    return (struct cursor){CURSOR_NODE_REPAIR,
                           {[FIELD_SLOT] = slot,
                            [FIELD_GUARD] = plan->base,
                            [FIELD_WHOLE] = plan->is_whole,
                            [FIELD_SWEPT] = plan->swept}};
}

bool plan_hinges_on_exports(const struct survey *base, unsigned node, const struct report *report,
                            const struct slot_set *importing)
{
    const struct traces *before = &base->nodes[node].holder.traces;
    if (report->node.traces.transfers == before->transfers)
        return false;
    struct report as_import = *report;
    as_import.node.traces.transfers = before->transfers;
    as_import.node.traces.imports = before->imports + 1;
    struct plan plan;
    plan_by_report(base, node, &as_import, importing, &plan);
    return slot_set_is_empty(&plan.slots);
}
