#include "scan/progress.h"

#include "resp/write.h"
#include "scan/repair.h"
#include "scan/surveyor.h"

#include <math.h>
#include <stdio.h>

static const double ALMOST_DONE = 99.99;

/* How much repair a node needs is unknown until its sweep ends. So the end of the sweep counts for less, and
 * leaves 1.5% of the node's span over. */
static double sweep_counts_for(double swept)
{
    return MIN_OF(swept, 0.975 + (swept - 0.975) * 0.4);
}

/* What a cursor is working through, and which part of the whole iteration that is. */
struct stage {
    int32_t database;
    double start, span;
    struct slot_set slots; /* empty on a flat node, whose one table is all there is */
    unsigned slot, last;   /* the table that the cursor is inside has the keys of these slots */
    uint64_t table;
};

/* Nodes weigh what they hold in keys, and a little for their slots so that an empty cluster adds up too. */
static double weight_of(const struct survey_node *node, int32_t database)
{
    return (double)holder_keys(&node->holder, database) + (double)node->holder.slot_count / SLOT_COUNT;
}

/* The slots that no node held whole come last, as NO_NODE, and are taken to hold as many keys as others. */
static void span_node(const struct survey *base, unsigned node, struct stage *stage)
{
    double before = 0;
    double nodes = 0;
    for (size_t i = 0; i < base->node_count; i++) {
        nodes += weight_of(&base->nodes[i], stage->database);
        before = i < node ? nodes : before;
    }
    double open = base->place_count > 0 ? nodes * (SLOT_COUNT - base->place_count) / base->place_count : 1;
    stage->start = before / (nodes + open);
    stage->span = (node == NO_NODE ? open : weight_of(&base->nodes[node], stage->database)) / (nodes + open);
}

static bool find_sweep(const struct survey *base, const struct cursor *cursor, struct stage *stage)
{
    unsigned node = 0;
    struct position position;
    if (!base || !survey_unpack(base, cursor, &node, &position))
        return false;
    span_node(base, node, stage);
    stage->slot = stage->last = position.slot;
    stage->table = position.table;
    if (base->nodes[node].holder.slot_ordered)
        survey_slots(base, node, &stage->slots);
    return true;
}

static bool find_repair(const struct scan_engine *engine, const struct cursor *cursor, struct stage *stage)
{
    struct plan plan;
    struct survey *base = repair_recall(engine, cursor, &plan);
    if (!base)
        return false;
    span_node(base, base->owner[stage->slot], stage);
    survey_release(base);
    double swept = sweep_counts_for(plan.is_whole ? (double)plan.swept / CURSOR_ALL_SWEPT : 1);
    stage->start += stage->span * swept;
    stage->span *= 1 - swept;
    stage->slots = plan.slots;
    return true;
}

static struct survey *base_of(const struct scan_engine *engine, const struct cursor *cursor)
{
    bool is_recent = false;
    struct survey *last = surveyor_last(engine->surveyor, &is_recent);
    return cursor_in_node_pass(cursor)
               ? engine_find_base(engine, cursor->field[FIELD_GUARD], is_recent ? last : NULL)
               : NULL;
}

/* Fails if the next call will have to start over. */
static bool find_stage(const struct scan_engine *engine, int32_t database, const struct cursor *cursor,
                       struct stage *stage)
{
    unsigned slot = cursor->field[FIELD_SLOT];
    *stage = (struct stage){database, .span = 1, .slot = slot, .last = slot,
                            .table = cursor->field[FIELD_POSITION]};
    if (cursor_in_node_pass(cursor)) {
        struct survey *base = base_of(engine, cursor);
        bool is_known = find_sweep(base, cursor, stage);
        survey_release(base);
        return is_known;
    }
    struct bookmark bookmark;
    if (history_find_bookmark(engine->history, cursor, &bookmark) && !bookmark.run.holder.slot_ordered)
        stage->last = bookmark.run.last;
    if (cursor->kind == CURSOR_NODE_REPAIR || cursor->kind == CURSOR_NODE_REPAIR_INSIDE)
        return find_repair(engine, cursor, stage);
    if (cursor->kind == CURSOR_REPAIR && cursor->field[FIELD_GUARD] != 0) {
        *stage = (struct stage){.start = 1}; /* Version 1 has only its last repair to do. */
    } else if (cursor->kind != CURSOR_START && cursor->kind != CURSOR_NARROW) {
        unsigned size = cursor->kind == CURSOR_SPLIT ? cursor_part_size(cursor) : SLOT_COUNT;
        struct plan plan;
        plan_range(slot - slot % size, slot - slot % size + size, &plan);
        stage->slots = plan.slots;
    }
    return true;
}

static double share_of(const struct scan_engine *engine, const struct stage *stage)
{
    if (slot_set_is_empty(&stage->slots))
        return table_share(stage->table);
    double before = census_share(engine, stage->database, &stage->slots, stage->slot);
    double after = census_share(engine, stage->database, &stage->slots, stage->last + 1);
    return before + (after - before) * table_share(stage->table);
}

double progress_of_sweep(const struct scan_engine *engine, int32_t database, const struct survey *base,
                         const struct cursor *cursor)
{
    struct stage stage = {.database = database};
    return find_sweep(base, cursor, &stage) ? share_of(engine, &stage) : 0;
}

bool progress_slots(const struct scan_engine *engine, const struct cursor *cursor, struct slot_set *out)
{
    struct stage stage;
    bool is_known = find_stage(engine, 0, cursor, &stage);
    *out = stage.slots;
    return is_known;
}

double progress_percent(const struct scan_engine *engine, int32_t database, const struct cursor *cursor)
{
    struct stage stage;
    if (!find_stage(engine, database, cursor, &stage))
        return 0;
    double share = share_of(engine, &stage);
    share = cursor_in_node_pass(cursor) ? sweep_counts_for(share) : share;
    return MIN_OF(100 * (stage.start + stage.span * share), ALMOST_DONE);
}

void progress_write(const struct scan_engine *engine, int32_t database, const struct cursor *cursor,
                    struct buffer *out)
{
    /* Exact to a thousandth, and then cut off, so that it does not claim what is not done. */
    unsigned hundredths = (unsigned)lround(progress_percent(engine, database, cursor) * 1000) / 10;
    char text[sizeof "4294967295.00"];
    (void)snprintf(text, sizeof text, "%u.%02u", hundredths / 100, hundredths % 100);
    resp_bulk_text(out, text);
}

/* Returns the buffer for the pair's value. */
static struct buffer *add_pair(struct buffer *pairs, size_t *count, const char *name)
{
    resp_bulk_text(pairs, name);
    ++*count;
    return pairs;
}

void progress_explain(const struct scan_engine *engine, int32_t database, const struct cursor *cursor,
                      int protocol, struct buffer *out)
{
    struct buffer pairs = {0};
    size_t count = 0;
    resp_integer(add_pair(&pairs, &count, "version"), cursor_kind_version(cursor->kind));
    resp_bulk_text(add_pair(&pairs, &count, "kind"), cursor_kind_name(cursor->kind));
    for (enum cursor_field field = 0; field < CURSOR_FIELDS; field++) {
        if (cursor_width(cursor->kind, field) == 0)
            continue;
        const char *name =
            field == FIELD_SLOT && cursor_in_node_pass(cursor) ? "place" : cursor_field_name(field);
        uint32_t value =
            field == FIELD_PART_BITS ? SLOT_COUNT / cursor_part_size(cursor) : cursor->field[field];
        resp_integer(add_pair(&pairs, &count, name), value);
    }

    unsigned index = 0;
    struct position position;
    struct survey *base = base_of(engine, cursor);
    if (base && survey_unpack(base, cursor, &index, &position)) {
        const struct holder *node = &base->nodes[index].holder;
        char address[ADDRESS_TEXT_SIZE];
        resp_integer(add_pair(&pairs, &count, "node-index"), (int64_t)index);
        resp_bulk_text(add_pair(&pairs, &count, "node-id"), node->endpoint.id);
        resp_bulk_text(add_pair(&pairs, &count, "node-address"),
                       address_format(&node->endpoint.address, address));
        resp_bulk_number(add_pair(&pairs, &count, "node-cursor"),
                         position_to_node(position, node->slot_ordered));
    }
    survey_release(base);
    progress_write(engine, database, cursor, add_pair(&pairs, &count, "progress"));

    resp_map(out, protocol, count);
    buffer_append(out, buffer_bytes(&pairs));
    buffer_free(&pairs);
}
