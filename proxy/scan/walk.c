#include "scan/walk.h"

#include "base/log.h"
#include "paging/pattern.h"
#include "resp/write.h"
#include "scan/job.h"

enum {
    MAX_WRONG_TURNS = 8 /* wrong turns in a row, after which the job waits before it tries again */
};

static void locate(struct scan_job *job);
static void list_more(struct scan_job *job);
static void read_node(struct scan_job *job, enum walk_state state, const struct endpoint *node);

/* Which slots */

static bool is_in_run(const struct scan_job *job, unsigned slot)
{
    const struct walk *walk = &job->walk;
    return slot >= walk->run.slot && slot <= walk->run.last && slot_set_has(&walk->plan.slots, slot);
}

static unsigned next_wanted(const struct scan_job *job, unsigned slot)
{
    return slot_set_next(&job->walk.plan.slots, slot);
}

/* The run that a node's report allows for the current slot. */
static struct slot_run run_on(const struct scan_job *job, const struct report *report, unsigned limit)
{
    return slot_run_on(report, &job->engine->reports.importing, &job->walk.plan, job->walk.run.slot, limit);
}

/* Cursors */

static void save(struct scan_job *job, bool inside)
{
    struct walk *walk = &job->walk;
    struct cursor cursor = {walk->kind, {[FIELD_SLOT] = walk->run.slot}};
    if (walk->kind == CURSOR_SPLIT)
        cursor.field[FIELD_PART_BITS] = job->cursor.field[FIELD_PART_BITS];
    if (inside) {
        cursor.field[FIELD_GUARD] = slot_run_guard(&walk->run, &walk->plan, walk->kind);
        cursor.field[FIELD_RESTARTS] = walk->restarts;
        cursor.field[FIELD_POSITION] = (uint32_t)walk->table;
        history_add_bookmark(job->engine->history, &cursor, &(struct bookmark){walk->plan, walk->run});
    } else if (walk->kind == CURSOR_NODE_REPAIR_INSIDE) {
        cursor = plan_cursor(&walk->plan, walk->run.slot);
    } else if (walk->kind == CURSOR_REPAIR_INSIDE) {
        cursor.kind = CURSOR_REPAIR;
    }
    job_save(job, &cursor);
}

/* Moving on */

/* Returns false, having ended the walk, if no slot is left. */
static bool move_to_slot(struct scan_job *job, unsigned slot)
{
    struct walk *walk = &job->walk;
    slot = next_wanted(job, slot);
    walk->is_resuming = walk->to_the_end = false;
    if (slot == SLOT_COUNT) {
        walk->done(job);
        return false;
    }
    walk->run.slot = (uint16_t)slot;
    walk->table = 0;
    walk->restarts = 0;
    return true;
}

/* Everything below `slot` is done. */
static void advance_to_slot(struct scan_job *job, unsigned slot)
{
    if (!move_to_slot(job, slot))
        return;
    job->walk.wrong_turns = 0;
    save(job, false);
    (job_should_stop(job) ? job_reply : locate)(job);
}

/* Only between slots does a repair's cursor name its survey outright, so it stops there if it can. */
static bool keeps_slots_whole(const struct scan_job *job)
{
    return job->walk.kind == CURSOR_NODE_REPAIR_INSIDE;
}

static void advance_inside_slot(struct scan_job *job)
{
    save(job, true);
    bool has_met_target = job->walk.table == 0 && keeps_slots_whole(job) && job_has_room(job);
    bool goes_on = job->walk.to_the_end ? job_extend(job) : has_met_target || !job_should_stop(job);
    (goes_on ? list_more : job_reply)(job);
}

/* Returns false, having put the job off, if the cluster keeps changing under it. */
static bool note_wrong_turn(struct scan_job *job)
{
    if (++job->walk.wrong_turns <= MAX_WRONG_TURNS)
        return true;
    job_trouble(job, "the nodes do not agree on who has slot %u", job->walk.run.slot);
    return false;
}

static void forfeit_position(struct scan_job *job)
{
    struct walk *walk = &job->walk;
    if (walk->is_resuming || walk->table != 0 || walk->run.role == ROLE_TARGET) {
        walk->restarts = MIN_OF(walk->restarts + 1, (unsigned)CURSOR_MAX_RESTARTS);
        walk->to_the_end = walk->restarts == CURSOR_MAX_RESTARTS;
        job->engine->counters.restarts++;
        job->may_repeat = true;
        log_debug("scan: begins slot %u again: its keys may have moved since the last page", walk->run.slot);
    }
    walk->is_resuming = false;
    walk->table = 0;
}

/* Listing */

static void on_swept(struct scan_job *job, enum sweep_outcome outcome, struct position position)
{
    struct walk *walk = &job->walk;
    walk->next = position;
    walk->is_astray = outcome == SWEEP_ASTRAY;
    if (!walk->run.holder.slot_ordered)
        walk->next.slot = walk->run.slot;
    if (outcome != SWEEP_PAUSED) /* A process that was replaced will not confirm. */
        walk->next = (struct position){.slot = (uint16_t)(walk->run.last + 1)};
    read_node(job, WALK_CONFIRM, &walk->run.holder.endpoint);
}

static void sweep(struct scan_job *job)
{
    struct walk *walk = &job->walk;
    sweep_start(job, &(struct sweep_order){
                         .node = &walk->run.holder,
                         .position = {walk->run.slot, walk->table},
                         .table_bits = job_table_bits(job, cursor_width(walk->kind, FIELD_POSITION)),
                         .keeps_slots_whole = keeps_slots_whole(job),
                         .wants = is_in_run,
                         .done = on_swept,
                     });
}

static void on_listed(struct scan_job *job, unsigned end)
{
    struct walk *walk = &job->walk;
    if (end <= walk->run.slot) {
        sweep(job);
        return;
    }
    walk->next = (struct position){.slot = (uint16_t)end};
    read_node(job, WALK_CONFIRM, &walk->run.holder.endpoint);
}

static void list_more(struct scan_job *job)
{
    struct walk *walk = &job->walk;
    if (walk->table == 0 && listing_is_possible(job, &walk->run))
        listing_start(job, &(struct listing_order){&walk->run, is_in_run, on_listed});
    else
        sweep(job);
}

static void begin_run(struct scan_job *job, const struct slot_run *run)
{
    struct walk *walk = &job->walk;
    walk->run = *run;
    walk->has_other = false;
    if (walk->to_the_end)
        walk->run.last = walk->run.slot;
    list_more(job);
}

/* Finding the slot */

static const struct endpoint *owner_in(const struct topology *view, unsigned slot)
{
    return view && view->owner[slot] != NO_NODE ? &view->nodes[view->owner[slot]].endpoint : NULL;
}

static bool is_node(const struct endpoint *endpoint, const struct holder *holder)
{
    return endpoint && strcmp(endpoint->id, holder->endpoint.id) == 0;
}

/* The node that the owner's mark names, or its primary. */
static const struct endpoint *marked_target(const struct report *owner, unsigned slot)
{
    for (size_t i = 0; i < owner->view->mark_count; i++) {
        const struct topology_mark *mark = &owner->view->marks[i];
        const struct topology_node *peer = mark->slot == slot ? topology_find(owner->view, mark->peer) : NULL;
        if (peer && !mark->importing)
            return &(peer->primary == NO_NODE ? peer : &owner->view->nodes[peer->primary])->endpoint;
    }
    return NULL;
}

/* Where the owner's keys go, or NULL. An importer that the owner has forgotten may hold some too. A mark that
 * names the owner's own replica is a leftover: that one has only the owner's keys. */
static const struct endpoint *target_of(const struct scan_job *job, const struct report *owner)
{
    const struct endpoint *marked = marked_target(owner, job->walk.run.slot);
    if (marked && !is_node(marked, &owner->node))
        return marked;
    const struct report *importer = reports_find_importer(&job->engine->reports, job->walk.run.slot);
    return importer ? &importer->node.endpoint : NULL;
}

/* Goes on from the client's position if its guard is this run's. */
static bool try_resume(struct scan_job *job, struct slot_run run)
{
    struct walk *walk = &job->walk;
    if (!slot_run_resumes(&run, &walk->plan, &job->cursor))
        return false;
    walk->is_resuming = false;
    begin_run(job, &run);
    return true;
}

static void start_on(struct scan_job *job, const struct slot_run *run)
{
    if (job->walk.is_resuming)
        forfeit_position(job);
    begin_run(job, run);
}

static void on_owner_found(struct scan_job *job, const struct report *report)
{
    struct walk *walk = &job->walk;
    struct slot_run run = run_on(job, report, SLOT_COUNT);
    if (walk->is_resuming && try_resume(job, run))
        return;
    const struct endpoint *target = walk->is_resuming ? target_of(job, report) : NULL;
    if (target) {
        walk->other = run;
        read_node(job, WALK_RESUME_TARGET, target);
    } else {
        start_on(job, &run);
    }
}

static void on_resume_target(struct scan_job *job, const struct report *report)
{
    if (!try_resume(job, run_on(job, report, 0)))
        start_on(job, &job->walk.other);
}

/* The slots of no node hold no key that a client could reach. */
static void skip_vacant(struct scan_job *job, const struct topology *view)
{
    const struct topology *routing = engine_routing(job->engine);
    unsigned slot = job->walk.run.slot;
    while (slot < SLOT_COUNT && !owner_in(view, slot) && !owner_in(routing, slot) &&
           !slot_set_has(&job->engine->reports.importing, slot))
        slot++;
    if (slot > job->walk.run.slot && topology_has_majority(view))
        advance_to_slot(job, slot);
    else
        job_trouble(job, "no node claims slot %u", job->walk.run.slot);
}

static void on_locate(struct scan_job *job, const struct report *report)
{
    struct walk *walk = &job->walk;
    unsigned slot = walk->run.slot;
    const struct endpoint *named = owner_in(report->view, slot);
    if (slot_set_has(&report->owned, slot)) {
        on_owner_found(job, report);
    } else if (walk->has_other && is_node(named, &walk->other.holder)) {
        /* The source has given the slot up, and the target has yet to take it. */
        if (!walk->is_resuming || !try_resume(job, walk->other))
            start_on(job, &walk->other);
    } else if (!named) {
        skip_vacant(job, report->view);
    } else if (note_wrong_turn(job)) {
        engine_refresh_routing(job->engine);
        walk->has_other = slot_set_has(&report->importing, slot);
        walk->other = run_on(job, report, 0);
        read_node(job, WALK_LOCATE, named);
    }
}

static void locate(struct scan_job *job)
{
    struct walk *walk = &job->walk;
    const struct topology *routing = engine_routing(job->engine);
    const struct endpoint *owner = owner_in(routing, walk->run.slot);
    /* Any owner can tell whether the slot has one. If one is wrong, the next attempt asks another. */
    uint64_t first = owner ? 0 : engine_random(job->engine);
    for (unsigned i = 0; !owner && i < SLOT_COUNT; i++)
        owner = owner_in(routing, (first + i) % SLOT_COUNT);
    if (!owner) {
        job_trouble(job, "no node is known to own a slot");
        return;
    }
    const struct report *known = reports_find(&job->engine->reports, owner->id);
    walk->has_other = false;
    if (!known || !slot_set_has(&known->owned, walk->run.slot) || walk->is_resuming || job->retries > 0) {
        read_node(job, WALK_LOCATE, owner);
        return;
    }
    struct slot_run run = run_on(job, known, SLOT_COUNT);
    run.holder.endpoint = *owner;
    begin_run(job, &run);
}

/* Confirming */

static bool has_kept_keys(const struct slot_run *run, const struct report *report)
{
    bool may_be_target = run->unmarked ? report->is_primary : slot_set_has(&report->importing, run->slot);
    bool holds = slot_set_has(&report->owned, run->slot) || (run->role == ROLE_TARGET && may_be_target);
    return holds && holder_is_steady(&run->holder, &report->node, run->role);
}

static void begin_slot_again(struct scan_job *job, const struct report *report)
{
    job_discard(job);
    forfeit_position(job);
    job->yield =
        (struct yield){0}; /* finding nothing where the slot no longer is must not overfill the page */
    job->walk.has_other = false;
    if (note_wrong_turn(job))
        on_locate(job, report);
}

static void refuse_cursor(struct scan_job *job)
{
    char name[ADDRESS_TEXT_SIZE];
    struct buffer error = {0};
    resp_error(&error, "ERR node %s answered SCAN with " CANNOT_CARRY,
               address_format(&job->walk.run.holder.endpoint.address, name));
    job_fail(job, buffer_bytes(&error));
    buffer_free(&error);
}

/* The keys just listed do not count. Those listed before, while the slot was whole, still do. */
static void list_again(struct scan_job *job, const struct report *report)
{
    struct slot_run *run = &job->walk.run;
    job->may_repeat = true;
    if (run->role != ROLE_OWNER || !holder_has_same_table(&run->holder, &report->node) ||
        !slot_set_has(&report->owned, run->slot)) {
        begin_slot_again(job, report);
        return;
    }
    job_discard(job);
    if (job->walk.wrong_turns > 0) /* The earlier report was fresh, so only a shorter page can do better. */
        job_cut_short(job);
    *run = run_on(job, report, run->last);
    if (note_wrong_turn(job))
        list_more(job);
}

static void on_confirm(struct scan_job *job, const struct report *report)
{
    struct walk *walk = &job->walk;
    struct slot_run *run = &walk->run;
    bool was_astray = walk->is_astray;
    walk->is_astray = false;
    if (was_astray && holder_has_same_table(&run->holder, &report->node)) {
        refuse_cursor(job);
        return;
    }
    if (!has_kept_keys(run, report)) {
        list_again(job, report);
        return;
    }
    /* A slot-ordered sweep, or a listing, has touched only the slots up to where it stopped. */
    bool swept_run = !run->holder.slot_ordered && walk->next.slot == run->slot;
    unsigned touched = swept_run ? run->last : MIN_OF(walk->next.slot, run->last);
    unsigned last_before = run->last;
    *run = run_on(job, report, run->last);
    job->may_repeat |= run->last < last_before;
    if (next_wanted(job, run->last + 1U) <= touched) {
        job_discard(job);
        if (note_wrong_turn(job))
            list_more(job);
        return;
    }

    walk->wrong_turns = 0;
    bool is_marked = slot_set_has(&report->migrating, run->slot);
    const struct endpoint *target = run->role == ROLE_TARGET ? NULL : target_of(job, report);
    if (walk->next.slot > run->slot && target) {
        walk->source_is_marked = is_marked && !is_node(marked_target(report, run->slot), &report->node);
        read_node(job, WALK_MEET_TARGET, target);
    } else if (walk->next.slot > run->slot && is_marked && !marked_target(report, run->slot)) {
        job_trouble(job, "slot %u is migrating to a node that its owner does not know", run->slot);
    } else if (walk->next.table == 0) {
        advance_to_slot(job, walk->next.slot);
    } else {
        if (walk->next.slot != run->slot) {
            walk->restarts = 0;
            walk->to_the_end = false;
        }
        run->slot = walk->next.slot;
        walk->table = walk->next.table;
        advance_inside_slot(job);
    }
}

/* The target is read before the source's last report. Any key that the source lacks by then is at the target,
 * and from then on the target's own traces cover it. */
static void on_meet_target(struct scan_job *job, const struct report *report)
{
    struct walk *walk = &job->walk;
    walk->other = run_on(job, report, 0);
    bool sends_back = walk->other.role == ROLE_SOURCE && walk->source_is_marked &&
                      is_node(marked_target(report, walk->run.slot), &walk->run.holder);
    if (walk->other.unmarked && !walk->source_is_marked)
        advance_to_slot(job, walk->run.slot + 1U);
    else if (sends_back ||
             (walk->other.unmarked &&
              !(report->is_primary && is_node(owner_in(report->view, walk->run.slot), &walk->run.holder))))
        job_trouble(job, "the nodes do not agree on who has slot %u", walk->run.slot);
    else if (walk->other.unmarked && report->hides_strays && walk->run.holder.traces.migrations > 0)
        job_trouble(job,
                    "the target of slot %u has lost its IMPORTING mark, and hides any keys that it was given",
                    walk->run.slot);
    else
        read_node(job, WALK_LEAVE_SOURCE, &walk->run.holder.endpoint);
}

static void on_leave_source(struct scan_job *job, const struct report *report)
{
    struct walk *walk = &job->walk;
    bool is_marked = slot_set_has(&report->migrating, walk->run.slot);
    if (!has_kept_keys(&walk->run, report) ||
        (is_marked && !is_node(target_of(job, report), &walk->other.holder))) {
        begin_slot_again(job, report);
        return;
    }
    walk->run = walk->other;
    walk->table = 0;
    job->may_repeat = true;
    advance_inside_slot(job);
}

static void on_report(struct scan_job *job, const struct report *report)
{
    static void (*const states[])(struct scan_job *, const struct report *) = {
        [WALK_LOCATE] = on_locate,
        [WALK_RESUME_TARGET] = on_resume_target,
        [WALK_CONFIRM] = on_confirm,
        [WALK_MEET_TARGET] = on_meet_target,
        [WALK_LEAVE_SOURCE] = on_leave_source,
    };
    states[job->walk.state](job, report);
}

static void read_node(struct scan_job *job, enum walk_state state, const struct endpoint *node)
{
    job->walk.state = state;
    job_read(job, node, NEED_VIEW, on_report);
}

/* Beginning */

static void prepare(struct scan_job *job, enum cursor_kind kind, const struct plan *plan, job_step *done)
{
    job->walk = (struct walk){.kind = kind, .plan = *plan, .done = done};
    if (job->only_slot != NO_ONE_SLOT)
        slot_set_keep_range(&job->walk.plan.slots, (unsigned)job->only_slot, (unsigned)job->only_slot + 1);
}

void walk_begin(struct scan_job *job, enum cursor_kind kind, const struct plan *plan, job_step *done)
{
    prepare(job, kind, plan, done);
    advance_to_slot(job, 0);
}

/* A bookmark saves a round trip. It also knows an open slot's holder in full, so it can excuse changes that
 * the guard alone cannot. */
void walk_resume(struct scan_job *job, enum cursor_kind kind, const struct plan *plan, job_step *done)
{
    struct walk *walk = &job->walk;
    unsigned slot = slot_set_next(&plan->slots, 0);
    bool is_inside = job->cursor.kind == kind && job->cursor.field[FIELD_GUARD] != 0 &&
                     (kind == CURSOR_NARROW || slot == job->cursor.field[FIELD_SLOT]);
    prepare(job, kind, plan, done);
    if (!move_to_slot(job, slot))
        return;
    if (is_inside && walk->run.slot == slot) {
        walk->is_resuming = true;
        walk->table = job->cursor.field[FIELD_POSITION];
        walk->restarts = job->cursor.field[FIELD_RESTARTS];
    }
    struct bookmark bookmark;
    if (walk->is_resuming && job->retries == 0 &&
        history_find_bookmark(job->engine->history, &job->cursor, &bookmark) && bookmark.run.slot == slot) {
        walk->is_resuming = false;
        slot_run_replan(&bookmark.run, &bookmark.plan, &walk->plan);
        begin_run(job, &bookmark.run);
    } else {
        locate(job);
    }
}

static void resume_range(struct scan_job *job, enum cursor_kind kind, unsigned first, unsigned end)
{
    struct plan plan;
    plan_range(first, end, &plan);
    walk_resume(job, kind, &plan, job_complete);
}

void walk_narrow(struct scan_job *job)
{
    resume_range(job, CURSOR_NARROW, (unsigned)job->only_slot, (unsigned)job->only_slot + 1);
}

void walk_split(struct scan_job *job)
{
    unsigned slot = job->cursor.field[FIELD_SLOT];
    unsigned size = cursor_part_size(&job->cursor);
    resume_range(job, CURSOR_SPLIT, slot, slot - slot % size + size);
}

void walk_resume_every_slot(struct scan_job *job)
{
    job->may_repeat = true;
    resume_range(job, CURSOR_REPAIR_INSIDE, job->cursor.field[FIELD_SLOT], SLOT_COUNT);
}

void walk_every_slot(struct scan_job *job, unsigned slot)
{
    log_debug(
        "scan: repairs every slot from %u on: this proxy cannot tell what the cluster was like when the "
        "iteration began",
        slot);
    struct plan plan;
    plan_range(slot, SLOT_COUNT, &plan);
    job->engine->counters.repairs++;
    job->may_repeat = true;
    walk_begin(job, CURSOR_REPAIR_INSIDE, &plan, job_complete);
}
