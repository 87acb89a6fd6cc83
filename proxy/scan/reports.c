#include "scan/reports.h"

#include "base/memory.h"
#include "scan/engine.h"

#include <stdio.h>

static size_t index_of(const struct reports *reports, const char *id)
{
    size_t index = 0;
    while (index < reports->count && strcmp(reports->items[index]->node.endpoint.id, id) != 0)
        index++;
    return index;
}

const struct report *reports_find(const struct reports *reports, const char *id)
{
    size_t index = index_of(reports, id);
    return index < reports->count ? reports->items[index] : NULL;
}

const struct report *reports_find_importer(const struct reports *reports, unsigned slot)
{
    for (size_t i = 0; slot_set_has(&reports->importing, slot) && i < reports->count; i++)
        if (slot_set_has(&reports->items[i]->importing, slot))
            return reports->items[i];
    return NULL;
}

static void gather_imports(struct reports *reports)
{
    reports->importing = (struct slot_set){0};
    for (size_t i = 0; i < reports->count; i++)
        for (size_t word = 0; word < COUNT_OF(reports->importing.words); word++)
            reports->importing.words[word] |= reports->items[i]->importing.words[word];
}

void reports_forget(struct reports *reports, const char *id)
{
    size_t index = index_of(reports, id);
    if (index == reports->count)
        return;
    free(reports->items[index]);
    reports->items[index] = reports->items[--reports->count];
    gather_imports(reports);
}

void reports_free(struct reports *reports)
{
    for (size_t i = 0; i < reports->count; i++)
        free(reports->items[i]);
    free((void *)reports->items);
}

/* Nodes that have left the cluster make room first. */
static void add_empty(struct reports *reports, const struct topology *routing)
{
    size_t most = routing ? 2 * routing->node_count : TOPOLOGY_MAX_NODES;
    for (size_t i = reports->count; i-- > 0 && reports->count >= most;)
        if (!routing || !topology_find(routing, reports->items[i]->node.endpoint.id))
            reports_forget(reports, reports->items[i]->node.endpoint.id);
    size_t size = (reports->count + 1) * sizeof(struct report *);
    reports->items = (struct report **)memory_resize((void *)reports->items, size);
    reports->items[reports->count++] = memory_new(sizeof(struct report));
}

static void remember(struct reports *reports, const struct report *report, const struct topology *routing)
{
    size_t index = index_of(reports, report->node.endpoint.id);
    if (index == reports->count) {
        add_empty(reports, routing);
        index = reports->count - 1;
    }
    struct report *kept = reports->items[index];
    bool imports_differ = memcmp(&kept->importing, &report->importing, sizeof kept->importing) != 0;
    *kept = *report;
    kept->view = NULL;
    if (imports_differ)
        gather_imports(reports);
}

static void explain(const struct reading *reading, const struct response *response, char cause[CAUSE_SIZE])
{
    char address[ADDRESS_TEXT_SIZE];
    const char *right = report_missing_right(response->replies, reading->depth);
    if (right)
        (void)snprintf(cause, CAUSE_SIZE,
                       "NOPERM a scan needs %s for the proxy's own user, which node %s denies it", right,
                       address_format(&reading->node.address, address));
    else
        response_explain(response, cause);
}

static void ask(struct reading *reading);

static void on_answer(void *owner, const struct response *response)
{
    struct reading *reading = owner;
    struct scan_engine *engine = reading->engine;
    const struct topology *routing = engine_routing(engine);
    struct report_question question = {reading->depth, &reading->node,
                                       .earlier = reports_find(&engine->reports, reading->node.id),
                                       .expected = reading->need == NEED_VIEW ? NULL : routing};
    struct report report;
    enum report_status status = report_parse(response->replies, &question, &report);
    reading->exchange = NULL;
    if (status == REPORT_TOO_SHALLOW) {
        reading->depth++;
        ask(reading);
    } else if (status == REPORT_MALFORMED) {
        char cause[CAUSE_SIZE];
        explain(reading, response, cause);
        reports_forget(&engine->reports, reading->node.id);
        reading->done(reading, NULL, cause);
    } else {
        remember(&engine->reports, &report, routing);
        reading->done(reading, &report, "");
        report_drop_view(&report);
    }
}

static void ask(struct reading *reading)
{
    const struct report *earlier = reports_find(&reading->engine->reports, reading->node.id);
    if (!earlier || (reading->depth == DEPTH_SLOTS && !earlier->layout_is_settled))
        reading->depth = DEPTH_LAYOUT;
    struct batch batch = {.node = &reading->node, .handler = on_answer, .owner = reading};
    batch.count = report_request(reading->depth, &batch.commands);
    reading->exchange = engine_send(reading->engine, &batch);
    reading->exchange->optional = reading->optional;
}

void reading_start(struct reading *reading)
{
    const struct report *earlier = reports_find(&reading->engine->reports, reading->node.id);
    bool may_do =
        reading->need == NEED_RECENT && earlier && engine_routing_agrees(reading->engine, &earlier->node);
    reading->depth = may_do ? DEPTH_COUNTERS : DEPTH_SLOTS;
    ask(reading);
}
