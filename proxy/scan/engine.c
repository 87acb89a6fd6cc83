#include "scan/engine.h"

#include "base/memory.h"
#include "resp/write.h"
#include "scan/job.h"
#include "scan/surveyor.h"

#include <stdio.h>

struct scan_engine *scan_engine_create(const struct scan_host *host, struct scan_history *history,
                                       struct node_share *share, const struct scan_settings *settings)
{
    struct scan_engine *engine = memory_new(sizeof *engine);
    engine->host = *host;
    engine->settings = *settings;
    engine->history = history;
    engine->share = share;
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
    list_each(item, &engine->exchanges)
        exchange_abandon(&(struct scan_exchange *){CONTAINER_OF(item, struct scan_exchange, in_engine)});
    reports_free(&engine->reports);
    for (size_t i = 0; i < CENSUS_DATABASES; i++)
        free(engine->censuses[i].keys);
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

bool engine_routing_agrees(const struct scan_engine *engine, const struct holder *holder)
{
    const struct topology_node *node = engine_routed_node(engine, holder->endpoint.id);
    return node && !node->failed && node->epoch == holder->traces.epoch &&
           node->slot_count == holder->traces.slots;
}

struct survey *engine_find_base(const struct scan_engine *engine, uint32_t guard, struct survey *now)
{
    return now && now->old_guard == guard ? survey_retain(now) : history_find_survey(engine->history, guard);
}

static void tick_by(struct scan_engine *engine, int64_t due_us, int64_t now_us)
{
    if (engine->tick_us != 0 && engine->tick_us <= due_us)
        return;
    engine->tick_us = due_us;
    engine->host.set_timer(engine->host.context, due_us - now_us);
}

void engine_keep_ticking(struct scan_engine *engine)
{
    int64_t now_us = engine_now_us(engine);
    tick_by(engine, now_us + ENGINE_TICK_US, now_us);
}

static struct scan_exchange *book(struct scan_engine *engine, const struct batch *batch, int64_t now_us)
{
    struct scan_exchange *exchange = memory_new(sizeof *exchange);
    *exchange = (struct scan_exchange){.engine = engine, .node = *batch->node, .batch = *batch};
    exchange->batch.node = &exchange->node;
    exchange->turn =
        node_share_book(engine->share, batch->node, batch->work, engine->settings.node_share, now_us);
    list_append(&engine->exchanges, &exchange->in_engine);
    return exchange;
}

static void send_now(struct scan_exchange *exchange, int64_t now_us)
{
    struct scan_engine *engine = exchange->engine;
    struct batch *batch = &exchange->batch;
    exchange->is_sent = true;
    exchange->sent_us = now_us;
    engine->host.send(engine->host.context, batch->caller, &exchange->node, batch->database,
                      buffer_bytes(&batch->commands), batch->count, exchange);
    buffer_free(&batch->commands);
    tick_by(engine, now_us + ENGINE_TICK_US, now_us);
}

/* Settling it has timed the trip, and that is all that a ping is for. */
static void on_pong(void *owner, const struct response *response)
{
    (void)owner;
    (void)response;
}

static void send_when_due(struct scan_exchange *exchange, int64_t now_us)
{
    struct scan_engine *engine = exchange->engine;
    if (exchange->turn.start_us > now_us) {
        tick_by(engine, MIN_OF(exchange->turn.start_us, now_us + ENGINE_TICK_US), now_us);
        return;
    }
    if (exchange->turn.wants_ping) {
        struct batch ping = {&exchange->node, .count = 1, .handler = on_pong};
        resp_command_text(&ping.commands, "PING");
        send_now(book(engine, &ping, now_us), now_us);
    }
    send_now(exchange, now_us);
}

struct scan_exchange *engine_send(struct scan_engine *engine, const struct batch *batch)
{
    int64_t now_us = engine_now_us(engine);
    struct scan_exchange *exchange = book(engine, batch, now_us);
    send_when_due(exchange, now_us);
    return exchange;
}

struct scan_exchange *engine_send_if_free(struct scan_engine *engine, const struct batch *batch)
{
    struct scan_exchange *exchange = engine_send(engine, batch);
    if (!exchange->is_sent)
        exchange_abandon(&exchange);
    return exchange;
}

/* One that was sent is the host's to settle, and its booking stands. */
void exchange_abandon(struct scan_exchange **pointer)
{
    struct scan_exchange *exchange = *pointer;
    *pointer = NULL;
    if (!exchange)
        return;
    list_remove(&exchange->in_engine);
    exchange->batch.handler = NULL;
    if (exchange->is_sent)
        return;
    node_share_cancel(exchange->engine->share, &exchange->turn, engine_now_us(exchange->engine));
    buffer_free(&exchange->batch.commands);
    free(exchange);
}

static void settle(struct scan_exchange *exchange, struct response response)
{
    response_handler *handler = exchange->batch.handler;
    if (!handler)
        return;
    struct scan_engine *engine = exchange->engine;
    if (response.failure)
        node_share_cancel(engine->share, &exchange->turn, engine_now_us(engine));
    else
        node_share_settle(engine->share, &exchange->turn, exchange->sent_us, engine_now_us(engine));
    list_remove(&exchange->in_engine);
    exchange->batch.handler = NULL;
    response.node = &exchange->node;
    handler(exchange->batch.owner, &response);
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
    engine->tick_us = 0;

    list_take(&waiting, &engine->jobs);
    for (struct list *item; (item = list_pop(&waiting));) {
        list_append(&engine->jobs, item);
        job_tick(CONTAINER_OF(item, struct scan_job, in_engine), now_us);
    }
    list_take(&waiting, &engine->exchanges);
    for (struct list *item; (item = list_pop(&waiting));) {
        struct scan_exchange *exchange = CONTAINER_OF(item, struct scan_exchange, in_engine);
        list_append(&engine->exchanges, item);
        if (!exchange->is_sent)
            send_when_due(exchange, now_us);
        else if (is_hopeless(engine, exchange, now_us))
            settle(exchange, (struct response){.failure = "it does not answer", .replies = BYTES("")});
    }
    read_ahead_expire(engine, now_us);
    if (!list_is_empty(&engine->jobs) || !list_is_empty(&engine->exchanges) ||
        !list_is_empty(&engine->searches))
        engine_keep_ticking(engine);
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
