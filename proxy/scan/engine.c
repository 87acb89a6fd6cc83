#include "scan/engine.h"

#include "base/memory.h"
#include "resp/write.h"
#include "scan/job.h"
#include "scan/surveyor.h"

#include <stdio.h>

struct scan_engine *scan_engine_create(const struct scan_host *host, struct scan_history *history,
                                       const struct scan_settings *settings)
{
    struct scan_engine *engine = memory_new(sizeof *engine);
    engine->host = *host;
    engine->settings = *settings;
    engine->history = history;
    engine->surveyor = surveyor_create(engine);
    list_init(&engine->exchanges);
    list_init(&engine->jobs);
    list_init(&engine->searches);
    return engine;
}

void scan_engine_destroy(struct scan_engine *engine)
{
    read_ahead_expire(engine, INT64_MAX);
    surveyor_destroy(engine->surveyor);
    for (size_t i = 0; i < engine->report_count; i++)
        free(engine->reports[i]);
    free((void *)engine->reports);
    free(engine);
}

void scan_engine_configure(struct scan_engine *engine, const struct scan_settings *settings)
{
    engine->settings = *settings;
}

const struct scan_counters *scan_engine_counters(const struct scan_engine *engine)
{
    return &engine->counters;
}

const struct topology_node *engine_routed_node(const struct scan_engine *engine, const char *id)
{
    const struct topology *routing = engine_routing(engine);
    return routing ? topology_find(routing, id) : NULL;
}

void engine_keep_ticking(struct scan_engine *engine)
{
    if (!engine->timer_is_set)
        engine->host.set_timer(engine->host.context, ENGINE_TICK_US);
    engine->timer_is_set = true;
}

struct scan_exchange *engine_send(struct scan_engine *engine, void *caller, const struct endpoint *node,
                                  struct buffer *commands, size_t count, response_handler *handler,
                                  void *owner)
{
    struct scan_exchange *exchange = memory_new(sizeof *exchange);
    *exchange = (struct scan_exchange){
        .node = *node, .sent_us = engine_now_us(engine), .handler = handler, .owner = owner};
    list_append(&engine->exchanges, &exchange->in_engine);
    engine->host.send(engine->host.context, caller, node, buffer_bytes(commands), count, exchange);
    buffer_free(commands);
    engine_keep_ticking(engine);
    return exchange;
}

void exchange_abandon(struct scan_exchange **exchange)
{
    if (!*exchange)
        return;
    list_remove(&(*exchange)->in_engine);
    (*exchange)->handler = NULL;
    *exchange = NULL;
}

static void settle(struct scan_exchange *exchange, struct response response)
{
    response_handler *handler = exchange->handler;
    void *owner = exchange->owner;
    response.node = &exchange->node;
    exchange_abandon(&exchange);
    if (handler)
        handler(owner, &response);
}

void scan_exchange_answer(struct scan_exchange *exchange, struct bytes replies, uint64_t process)
{
    settle(exchange, (struct response){.replies = replies, .process = process});
    free(exchange);
}

void scan_exchange_fail(struct scan_exchange *exchange, const char *cause)
{
    settle(exchange, (struct response){.failure = cause, .replies = BYTES("")});
    free(exchange);
}

/* A node that hangs must not use up the time in which its replica could take over. */
static bool is_hopeless(const struct scan_engine *engine, const struct scan_exchange *exchange,
                        int64_t now_us)
{
    if (now_us - exchange->sent_us < ENGINE_PATIENCE_US)
        return false;
    const struct topology_node *node = engine_routed_node(engine, exchange->node.id);
    return exchange->optional || (node && node->failed) ||
           now_us - exchange->sent_us > engine->settings.timeout_us;
}

/* Any handler may end any exchange or job, so each list is set aside and put back an item at a time. */
void scan_engine_tick(struct scan_engine *engine)
{
    int64_t now_us = engine_now_us(engine);
    struct list waiting;
    engine->timer_is_set = false;

    list_take(&waiting, &engine->jobs);
    for (struct list *item; (item = list_pop(&waiting));) {
        list_append(&engine->jobs, item);
        job_tick(CONTAINER_OF(item, struct scan_job, in_engine), now_us);
    }
    list_take(&waiting, &engine->exchanges);
    for (struct list *item; (item = list_pop(&waiting));) {
        struct scan_exchange *exchange = CONTAINER_OF(item, struct scan_exchange, in_engine);
        list_append(&engine->exchanges, item);
        if (is_hopeless(engine, exchange, now_us))
            settle(exchange, (struct response){.failure = "it does not answer", .replies = BYTES("")});
    }
    read_ahead_expire(engine, now_us);
    if (!list_is_empty(&engine->jobs) || !list_is_empty(&engine->exchanges) ||
        !list_is_empty(&engine->searches))
        engine_keep_ticking(engine);
}

static size_t index_of_report(const struct scan_engine *engine, const char *id)
{
    size_t index = 0;
    while (index < engine->report_count && strcmp(engine->reports[index]->node.endpoint.id, id) != 0)
        index++;
    return index;
}

static void gather_imports(struct scan_engine *engine)
{
    engine->importing = (struct slot_set){0};
    for (size_t i = 0; i < engine->report_count; i++)
        for (size_t word = 0; word < COUNT_OF(engine->importing.words); word++)
            engine->importing.words[word] |= engine->reports[i]->importing.words[word];
}

void engine_forget_report(struct scan_engine *engine, const char *id)
{
    size_t index = index_of_report(engine, id);
    if (index == engine->report_count)
        return;
    free(engine->reports[index]);
    engine->reports[index] = engine->reports[--engine->report_count];
    gather_imports(engine);
}

/* Nodes that have left the cluster make room first. */
static void add_empty_report(struct scan_engine *engine)
{
    const struct topology *routing = engine_routing(engine);
    size_t most = routing ? 2 * routing->node_count : TOPOLOGY_MAX_NODES;
    for (size_t i = engine->report_count; i-- > 0 && engine->report_count >= most;)
        if (!engine_routed_node(engine, engine->reports[i]->node.endpoint.id))
            engine_forget_report(engine, engine->reports[i]->node.endpoint.id);
    size_t size = (engine->report_count + 1) * sizeof(struct report *);
    engine->reports = (struct report **)memory_resize((void *)engine->reports, size);
    engine->reports[engine->report_count++] = memory_new(sizeof(struct report));
}

static void remember(struct scan_engine *engine, const struct report *report)
{
    size_t index = index_of_report(engine, report->node.endpoint.id);
    if (index == engine->report_count) {
        add_empty_report(engine);
        index = engine->report_count - 1;
    }
    struct report *kept = engine->reports[index];
    bool imports_differ = memcmp(&kept->importing, &report->importing, sizeof kept->importing) != 0;
    *kept = *report;
    kept->view = NULL;
    if (imports_differ)
        gather_imports(engine);
}

bool engine_take_report(struct scan_engine *engine, const struct response *response,
                        const struct topology *expected, struct report *out, char cause[CAUSE_SIZE])
{
    if (response->failure || !report_parse(response->replies, response->node, expected, out)) {
        response_explain(response, cause);
        engine_forget_report(engine, response->node->id);
        return false;
    }
    remember(engine, out);
    return true;
}

const struct report *engine_last_report(const struct scan_engine *engine, const char *id)
{
    size_t index = index_of_report(engine, id);
    return index < engine->report_count ? engine->reports[index] : NULL;
}

const struct report *engine_last_importer(const struct scan_engine *engine, unsigned slot)
{
    for (size_t i = 0; slot_set_has(&engine->importing, slot) && i < engine->report_count; i++)
        if (slot_set_has(&engine->reports[i]->importing, slot))
            return engine->reports[i];
    return NULL;
}

void response_explain(const struct response *response, char cause[CAUSE_SIZE])
{
    struct bytes rest = response->replies;
    while (rest.length > 0 && !resp_is_error(rest))
        resp_next(&rest);
    struct bytes what = rest.length > 0 ? resp_read(rest).text : BYTES("its answer makes no sense");
    if (response->failure)
        what = bytes_of(response->failure);
    char address[ADDRESS_TEXT_SIZE];
    (void)snprintf(cause, CAUSE_SIZE, "cannot read node %s: %.*s",
                   address_format(&response->node->address, address), RESP_QUOTE(what));
}
