#include "scan/sweep.h"

#include "scan/job.h"

enum {
    FIRST_OVERDUE_COUNT = 16
};

void sweep_clear(struct sweep *sweep)
{
    key_set_free(&sweep->beyond);
    sweep->is_trimming = false;
}

static struct position rounded(const struct sweep *sweep, struct position position)
{
    return (struct position){position.slot, low_bits(position.table, sweep->order.table_bits)};
}

static bool is_same(struct position a, struct position b)
{
    return a.slot == b.slot && a.table == b.table;
}

static void take_step(struct scan_job *job)
{
    struct sweep *sweep = &job->sweep;
    if (!read_ahead_serve(job, position_to_node(sweep->position, sweep->order.node->slot_ordered)))
        sweep_ask_node(job);
}

/* Fails at the end of the node. A slot-ordered one jumps over the slots that are not wanted. */
static bool move_to(struct scan_job *job, uint64_t cursor)
{
    struct sweep *sweep = &job->sweep;
    sweep->position = position_from_node(cursor, sweep->order.node->slot_ordered);
    if (cursor == 0 || !sweep->order.node->slot_ordered)
        return cursor != 0;
    for (unsigned slot = sweep->position.slot; slot < SLOT_COUNT; slot++) {
        if (!sweep->order.wants(job, slot))
            continue;
        if (slot != sweep->position.slot)
            sweep->position = (struct position){.slot = (uint16_t)slot};
        return true;
    }
    return false;
}

/* Takes the keys of the slot that it has begun off the page again. They are the last. */
static void pause_before_slot(struct scan_job *job)
{
    struct sweep *sweep = &job->sweep;
    struct page_mark end = sweep->first_key;
    for (struct bytes rest = bytes_skip(buffer_bytes(&job->page.bulks), end.length); rest.length > 0;) {
        struct resp_value key = resp_next(&rest);
        if (slot_of_key(key.text) == sweep->position.slot)
            break;
        end = (struct page_mark){end.length + key.whole.length, end.count + 1};
    }
    page_cut(&job->page, end);
    sweep->order.done(job, SWEEP_PAUSED, (struct position){.slot = sweep->position.slot});
}

/* Whether the slot may yet prove small. Its steps double, so the page must have room to do so. */
static bool may_finish_slot(const struct scan_job *job)
{
    const struct scan_settings *settings = &job->engine->settings;
    return job->sweep.order.position.table == 0 && !job->is_cut_short && !job_is_running_out(job) &&
           job->page.bulks.length < settings->page_bytes / 2 &&
           job->examined - job->sweep.examined_before < settings->small_slot_keys;
}

static void go_on_from(struct scan_job *job, uint64_t cursor)
{
    struct sweep *sweep = &job->sweep;
    if (!move_to(job, cursor)) {
        sweep->order.done(job, SWEEP_FINISHED, sweep->position);
        return;
    }
    struct position stop = rounded(sweep, sweep->position);
    bool should_stop = job_should_stop(job);
    bool seeks_boundary = sweep->order.keeps_slots_whole && sweep->order.node->slot_ordered;
    if (should_stop && seeks_boundary && sweep->position.slot != sweep->order.position.slot) {
        pause_before_slot(job);
    } else if (!should_stop || is_same(stop, sweep->order.position) ||
               (seeks_boundary && may_finish_slot(job))) {
        take_step(job);
    } else if (is_same(stop, sweep->position)) {
        sweep->order.done(job, SWEEP_PAUSED, stop);
    } else {
        sweep->is_trimming = true;
        sweep->overdue_count = FIRST_OVERDUE_COUNT;
        sweep->beyond.seed = engine_random(job->engine);
        sweep->echo = position_to_node(stop, sweep->order.node->slot_ordered);
        sweep_ask_node(job);
    }
}

static bool is_allowed(const struct sweep *sweep, struct step step)
{
    return layout_allows_step(sweep->order.node->slot_ordered, step, sweep->order.table_bits);
}

/* The next report of the node probes its layout again. */
static void go_astray(struct scan_job *job)
{
    struct sweep *sweep = &job->sweep;
    reports_forget(&job->engine->reports, sweep->order.node->endpoint.id);
    sweep_clear(sweep);
    sweep->order.done(job, SWEEP_ASTRAY, sweep->position);
}

void sweep_take(struct scan_job *job, struct step step, struct bytes keys)
{
    size_t before = job->page.count;
    bool is_in_order = true;
    struct bytes run = {keys.data, 0}; /* wanted keys in a row, which is nearly always all of them */
    while (keys.length > 0) {
        struct resp_value key = resp_next(&keys);
        unsigned slot = slot_of_key(key.text);
        is_in_order &= layout_allows_slot(step, slot);
        if (key.type == '$' && job->sweep.order.wants(job, slot)) {
            run.length += key.whole.length;
            job->page.count++;
        } else {
            buffer_append(&job->page.bulks, run);
            run = (struct bytes){keys.data, 0};
        }
    }
    buffer_append(&job->page.bulks, run);
    if (!is_allowed(&job->sweep, step) || (job->sweep.order.node->slot_ordered && !is_in_order)) {
        go_astray(job);
        return;
    }
    size_t found = job->page.count - before;
    if (step.to != 0)
        job_note_yield(job, step.count, found);
    else /* The last step may have examined any number. */
        job->examined += found;
    go_on_from(job, step.to);
}

/* A key may leave the page only if the next call is sure to find it. A cursor with too many bits proves that
 * the table is still fine enough for that. Any other is simply a step forward, whose keys stay. */
static void take_echo(struct scan_job *job, uint64_t next_cursor, struct bytes keys)
{
    struct sweep *sweep = &job->sweep;
    if (next_cursor == 0) { /* The end may be near, or the node may not know the rounded cursor. */
        sweep_clear(sweep);
        take_step(job);
        return;
    }
    while (keys.length > 0) {
        struct resp_value key = resp_next(&keys);
        if (key.type == '$' && sweep->order.wants(job, slot_of_key(key.text)))
            key_set_add(&sweep->beyond, key.whole);
    }
    struct position next = position_from_node(next_cursor, sweep->order.node->slot_ordered);
    bool is_proof = next.slot == sweep->position.slot && !is_same(next, rounded(sweep, next));
    if (is_proof && table_offset(next.table) < table_offset(sweep->position.table)) {
        sweep->echo = next_cursor;
        sweep_ask_node(job);
        return;
    }
    page_subtract(&job->page, sweep->first_key, &sweep->beyond);
    if (!is_proof)
        page_append(&job->page, &sweep->beyond.keys);
    sweep_clear(sweep);
    if (is_proof)
        sweep->order.done(job, SWEEP_PAUSED, rounded(sweep, sweep->position));
    else
        go_on_from(job, next_cursor);
}

static void on_step(struct scan_job *job, const struct response *response)
{
    struct sweep *sweep = &job->sweep;
    uint64_t next_cursor = 0;
    struct resp_value keys;
    if (response_is_from_other(response, sweep->order.node)) {
        sweep_clear(sweep);
        sweep->order.done(job, SWEEP_REPLACED, sweep->position);
    } else if (!query_read_answer(response->replies, &next_cursor, &keys)) {
        job_bad_response(job, AS_CLIENT, response);
    } else if (!sweep->is_trimming) {
        uint64_t from = position_to_node(sweep->position, sweep->order.node->slot_ordered);
        sweep_take(job, (struct step){from, next_cursor, sweep->count}, keys.text);
    } else if (is_allowed(sweep, (struct step){sweep->echo, next_cursor, sweep->count})) {
        take_echo(job, next_cursor, keys.text);
    } else {
        go_astray(job);
    }
}

void sweep_ask_node(struct scan_job *job)
{
    struct sweep *sweep = &job->sweep;
    const struct holder *node = sweep->order.node;
    uint64_t cursor =
        sweep->is_trimming ? sweep->echo : position_to_node(sweep->position, node->slot_ordered);
    /* With a full page it still has to reach a position that fits, or come back from one: it doubles its
     * pace. */
    bool is_overdue = sweep->is_trimming || (sweep->count > 0 && job_should_stop(job));
    uint64_t count = is_overdue ? sweep->overdue_count : read_ahead_vary_count(job, job_node_count(job));
    sweep->count = MIN_OF(count, job->max_node_count);
    if (is_overdue)
        sweep->overdue_count = 2 * sweep->count;

    struct batch batch = {&node->endpoint, .count = 1, .work = {sweep->count, !job_is_sparse(job)}};
    query_write(&job->query, cursor, sweep->count, &batch.commands);
    job_send(job, AS_CLIENT, &batch, on_step);
}

void sweep_start(struct scan_job *job, const struct sweep_order *order)
{
    job->sweep = (struct sweep){.order = *order,
                                .position = order->position,
                                .first_key = page_end(&job->page),
                                .examined_before = job->examined,
                                .overdue_count = FIRST_OVERDUE_COUNT};
    if (!order->node->slot_ordered)
        job->sweep.position.slot = job->sweep.order.position.slot = 0;
    take_step(job);
}
