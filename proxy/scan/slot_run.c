#include "scan/slot_run.h"

/* An importer that the owner has forgotten may hold keys too. */
static bool is_open(const struct report *owner, const struct slot_set *importing, unsigned slot)
{
    return slot_set_has(&owner->migrating, slot) || slot_set_has(importing, slot);
}

struct slot_run slot_run_on(const struct report *report, const struct slot_set *importing,
                            const struct plan *plan, unsigned slot, unsigned limit)
{
    struct slot_run run = {report->node, ROLE_TARGET, .slot = (uint16_t)slot, .last = (uint16_t)slot};
    if (slot_set_has(&report->owned, slot))
        run.role = is_open(report, importing, slot) ? ROLE_SOURCE : ROLE_OWNER;
    else
        run.unmarked = !slot_set_has(&report->importing, slot);
    for (; slot <= limit && slot < SLOT_COUNT; slot = slot_set_next(&plan->slots, slot + 1)) {
        if (!slot_set_has(&report->owned, slot) || is_open(report, importing, slot))
            break;
        run.last = (uint16_t)slot;
    }
    return run;
}

static uint64_t hash_slots(const struct slot_set *slots)
{
    uint64_t hash = 0;
    for (size_t word = 0; word < COUNT_OF(slots->words); word++)
        hash = hash_number(hash, slots->words[word]);
    return hash;
}

/* A position on a flat node stands for all the slots of its run, so they are guarded too. In a repair they
 * may have gaps, and the guard also has to tell which survey the iteration began with. */
static uint64_t hash_scope(const struct slot_run *run, const struct plan *plan)
{
    unsigned last = run->holder.slot_ordered ? run->slot : run->last;
    struct slot_set slots = plan->slots;
    if (plan->base != 0)
        slot_set_keep_range(&slots, run->slot + 1U, last + 1);
    else
        memset(&slots, 0xff, sizeof slots);
    uint64_t hash = hash_number(hash_slots(&slots), (uint64_t)plan->is_whole << 32 | plan->base);
    return hash_number(hash_number(hash, run->slot), last);
}

static uint32_t guard_by_process(const struct holder *holder, uint64_t scope, enum cursor_kind kind)
{
    uint64_t hash = hash_number(hash_number(~scope, holder->traces.process), holder->slot_ordered);
    return cursor_fold(kind, FIELD_GUARD, hash);
}

static uint32_t guard_by_traces(const struct holder *holder, enum role role, uint64_t scope,
                                enum cursor_kind kind)
{
    return cursor_fold(kind, FIELD_GUARD, traces_hash(&holder->traces, role, scope));
}

uint32_t slot_run_guard(const struct slot_run *run, const struct plan *plan, enum cursor_kind kind)
{
    uint64_t scope = hash_scope(run, plan);
    return run->role == ROLE_OWNER ? guard_by_process(&run->holder, scope, kind)
                                   : guard_by_traces(&run->holder, run->role, scope, kind);
}

/* An owner and a source may each go on from where the other came. Version 1 guarded an owner by its traces.
 */
static bool has_guard(const struct slot_run *run, const struct plan *plan, const struct cursor *cursor)
{
    const struct holder *holder = &run->holder;
    uint64_t scope = hash_scope(run, plan);
    uint32_t guard = cursor->field[FIELD_GUARD];
    if (run->role == ROLE_TARGET)
        return guard == guard_by_traces(holder, ROLE_TARGET, scope, cursor->kind);
    return guard == guard_by_process(holder, scope, cursor->kind) ||
           (run->last == run->slot && guard == guard_by_traces(holder, ROLE_SOURCE, scope, cursor->kind)) ||
           (plan->base == 0 && guard == guard_by_traces(holder, ROLE_OWNER, scope, cursor->kind));
}

bool slot_run_resumes(struct slot_run *run, const struct plan *plan, const struct cursor *cursor)
{
    if (has_guard(run, plan, cursor))
        return true;
    run->last = run->slot;
    return has_guard(run, plan, cursor);
}

void slot_run_replan(struct slot_run *run, const struct plan *made_for, const struct plan *plan)
{
    unsigned last = run->slot;
    for (unsigned slot = slot_set_next(&plan->slots, last + 1);
         slot <= run->last && slot_set_has(&made_for->slots, slot);
         slot = slot_set_next(&plan->slots, slot + 1))
        last = slot;
    run->last = (uint16_t)last;
}
