#include "scan/progress.h"

#include "resp/write.h"

#include <math.h>
#include <stdio.h>

/* How much repair is due is unknown until the node pass ends, so the repair pass stays at this figure. */
static const double ALMOST_DONE = 99.99;

/* Nodes weigh what they hold in keys, and a little for their slots so that an empty cluster adds up too. */
static double weight_of(const struct survey_node *node)
{
    return (double)node->holder.keys + (double)node->holder.slot_count / SLOT_COUNT;
}

static double share_of_node_pass(const struct cursor *cursor, const struct survey *base)
{
    size_t index = 0;
    struct position position;
    if (!base || !survey_unpack(base, cursor, &index, &position))
        return 0; /* The next call starts over. */

    const struct survey_node *node = &base->nodes[index];
    double share = table_share(position.table);
    if (node->holder.slot_ordered)
        share = (cursor->field[FIELD_SLOT] - node->first_place + share) / node->holder.slot_count;

    double done = share * weight_of(node);
    double total = 0;
    for (size_t i = 0; i < base->node_count; i++) {
        done += i < index ? weight_of(&base->nodes[i]) : 0;
        total += weight_of(&base->nodes[i]);
    }
    return done / total;
}

static double share_of_slots(const struct cursor *cursor, unsigned slot_count)
{
    return (cursor->field[FIELD_SLOT] % slot_count + table_share(cursor->field[FIELD_POSITION])) / slot_count;
}

/* A walk of every slot, unlike a repair of some, is the iteration over again. */
static bool repairs_some(const struct cursor *cursor, struct scan_history *history)
{
    struct bookmark bookmark;
    if (cursor->kind == CURSOR_REPAIR_INSIDE)
        return history_find_bookmark(history, cursor, &bookmark) && bookmark.plan.base != 0;
    return cursor->kind == CURSOR_REPAIR && cursor->field[FIELD_GUARD] != 0;
}

double progress_percent(const struct cursor *cursor, struct scan_history *history)
{
    if (cursor_in_node_pass(cursor)) {
        struct survey *base = history_find_survey(history, cursor->field[FIELD_GUARD]);
        double share = share_of_node_pass(cursor, base);
        survey_release(base);
        return MIN_OF(100 * share, ALMOST_DONE);
    }
    if (repairs_some(cursor, history))
        return ALMOST_DONE;
    unsigned slot_count = SLOT_COUNT;
    if (cursor->kind == CURSOR_SPLIT)
        slot_count = cursor_part_size(cursor);
    else if (cursor->kind == CURSOR_NARROW)
        slot_count = 1;
    return MIN_OF(100 * share_of_slots(cursor, slot_count), ALMOST_DONE);
}

void progress_write(const struct cursor *cursor, struct scan_history *history, struct buffer *out)
{
    /* Exact to a thousandth, and then cut off, so that it does not claim what is not done. */
    unsigned hundredths = (unsigned)lround(progress_percent(cursor, history) * 1000) / 10;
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

void progress_explain(const struct cursor *cursor, struct scan_history *history, int protocol,
                      struct buffer *out)
{
    struct buffer pairs = {0};
    size_t count = 0;
    resp_integer(add_pair(&pairs, &count, "version"), CURSOR_VERSION);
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

    size_t index = 0;
    struct position position;
    struct survey *base =
        cursor_in_node_pass(cursor) ? history_find_survey(history, cursor->field[FIELD_GUARD]) : NULL;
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
    progress_write(cursor, history, add_pair(&pairs, &count, "progress"));

    resp_map(out, protocol, count);
    buffer_append(out, buffer_bytes(&pairs));
    buffer_free(&pairs);
}
