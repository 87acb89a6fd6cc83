#include "paging/collection.h"

#include "paging/layout.h"
#include "resp/write.h"

enum {
    LONG_PAGE_COUNT = 1000,
    MAX_STEPS = 100000,
};

bool collection_parse(const struct bytes *words, size_t count, struct query *out)
{
    enum query_subject subject = bytes_is(words[0], "sscan")   ? QUERY_SET
                                 : bytes_is(words[0], "hscan") ? QUERY_HASH
                                                               : QUERY_SORTED_SET;
    return query_parse(subject, words + 1, count - 1, out) == NULL;
}

void collection_scan_init(struct collection_scan *scan, const struct query *query, size_t most_bytes)
{
    *scan = (struct collection_scan){.query = *query, .most_bytes = most_bytes};
    query_detach(&scan->query, &scan->query_bytes);
    if (!cursor_decode(query->cursor, &scan->cursor) || scan->cursor.kind != CURSOR_NARROW)
        scan->cursor = (struct cursor){.kind = CURSOR_NARROW};
    scan->start = scan->position = scan->cursor.field[FIELD_POSITION];
    scan->to_the_end = scan->start == 0 && scan->cursor.field[FIELD_RESTARTS] == CURSOR_MAX_RESTARTS;
}

static uint64_t count_of(const struct collection_scan *scan)
{
    return scan->to_the_end ? LONG_PAGE_COUNT : scan->query.count;
}

void collection_scan_command(const struct collection_scan *scan, struct buffer *out)
{
    query_write(&scan->query, scan->position, count_of(scan), out);
}

static void begin_again(struct collection_scan *scan)
{
    uint32_t *restarts = &scan->cursor.field[FIELD_RESTARTS];
    *restarts = MIN_OF(*restarts + 1, (uint32_t)CURSOR_MAX_RESTARTS);
    scan->to_the_end = *restarts == CURSOR_MAX_RESTARTS;
    scan->start = scan->position = scan->cursor.field[FIELD_POSITION] = 0;
    page_free(&scan->page);
}

static void add_elements(struct collection_scan *scan, struct resp_value elements)
{
    if (!scan->query.names_only) {
        buffer_append(&scan->page.bulks, elements.text);
        scan->page.count += (size_t)elements.number;
        return;
    }
    for (struct bytes rest = elements.text; rest.length > 0; resp_next(&rest))
        page_add(&scan->page, resp_next(&rest).whole);
}

static bool may_stop(const struct collection_scan *scan)
{
    bool has_advanced = low_bits(scan->position, cursor_width(CURSOR_NARROW, FIELD_POSITION)) != scan->start;
    bool wants_more = scan->to_the_end && scan->page.bulks.length < scan->most_bytes;
    return scan->position == 0 || (has_advanced && !wants_more) || scan->steps >= MAX_STEPS ||
           scan->is_one_step;
}

bool collection_scan_take(struct collection_scan *scan, struct bytes reply, uint64_t process,
                          struct buffer *out)
{
    uint64_t next = 0;
    struct resp_value elements;
    if (!query_read_answer(reply, &next, &elements)) {
        buffer_append(out, reply);
        return true;
    }
    uint32_t guard = cursor_fold(CURSOR_NARROW, FIELD_GUARD, hash_number(process, 0));
    bool misplaced = scan->position != 0 && guard != scan->cursor.field[FIELD_GUARD];
    scan->cursor.field[FIELD_GUARD] = guard;
    scan->steps++;
    if (misplaced) {
        begin_again(scan);
        return false;
    }
    /* A cursor that fits goes back to the node as it came, so it may be of any kind if it moves. */
    unsigned bits = cursor_width(CURSOR_NARROW, FIELD_POSITION);
    if ((low_bits(next, bits) != next || next == scan->position) &&
        !layout_allows_step(false, (struct step){scan->position, next, count_of(scan)}, bits)) {
        resp_error(out, "ERR the node answered with " CANNOT_CARRY);
        return true;
    }
    add_elements(scan, elements);
    scan->position = next;
    if (!may_stop(scan))
        return false;
    scan->cursor.field[FIELD_POSITION] = (uint32_t)next;
    page_write_with_cursor(&scan->page, next == 0 ? 0 : cursor_encode(&scan->cursor), out);
    return true;
}

void collection_scan_free(struct collection_scan *scan)
{
    page_free(&scan->page);
    buffer_free(&scan->query_bytes);
}

static bool begin_step(struct collection_scan *scan, const struct bytes *words, size_t count)
{
    struct query query;
    if (!collection_parse(words, count, &query))
        return false;
    collection_scan_init(scan, &query, 0);
    scan->is_one_step = true;
    return true;
}

void collection_step_command(const struct bytes *words, size_t count, struct buffer *out)
{
    struct collection_scan scan;
    if (!begin_step(&scan, words, count)) {
        resp_command(out, words, count);
        return;
    }
    collection_scan_command(&scan, out);
    collection_scan_free(&scan);
}

void collection_step_reply(const struct bytes *words, size_t count, struct bytes reply, uint64_t process,
                           struct buffer *out)
{
    struct collection_scan scan;
    if (!begin_step(&scan, words, count)) {
        buffer_append(out, reply);
        return;
    }
    if (!collection_scan_take(&scan, reply, process, out))
        page_write_with_cursor(&scan.page, cursor_encode(&scan.cursor), out);
    collection_scan_free(&scan);
}
