#include "scan/census.h"

#include "base/memory.h"
#include "resp/write.h"
#include "scan/job.h"

#define CENSUS_LIFE_US (10 * US_PER_S) /* after its last use */
#define RETRY_US US_PER_S

static void count_more(struct scan_job *job);

void counting_clear(struct counting *counting)
{
    free(counting->wanted);
    free(counting->batch);
    *counting = (struct counting){0};
}

static void on_counted(struct scan_job *job, const struct response *response)
{
    struct census *census = job->counting.census;
    struct bytes replies = response->replies;
    for (size_t i = 0; i < job->counting.batch_size && census->database == job->query.database; i++) {
        struct resp_value count = resp_next(&replies);
        if (count.type != ':') {
            bool is_refused =
                bytes_start_with(count.whole, "-NOPERM") || bytes_start_with(count.whole, "-ERR");
            census->retry_us = is_refused ? INT64_MAX : engine_now_us(job->engine) + RETRY_US;
            break;
        }
        census->keys[job->counting.batch[i]] = (uint32_t)MIN_OF((uint64_t)count.number, UINT32_MAX);
        slot_set_add(&census->counted, job->counting.batch[i]);
    }
    count_more(job);
}

/* Takes wanted slots of one owner. Those that have none hold no keys. */
static const struct endpoint *fill_batch(struct scan_job *job, const struct topology *routing)
{
    struct counting *counting = &job->counting;
    struct census *census = counting->census;
    unsigned owner = NO_NODE;
    counting->batch_size = 0;
    slot_set_subtract(counting->wanted, &census->counted);
    for (unsigned slot = slot_set_next(counting->wanted, 0);
         slot < SLOT_COUNT && counting->batch_size < CENSUS_BATCH;
         slot = slot_set_next(counting->wanted, slot + 1)) {
        owner = owner == NO_NODE ? routing->owner[slot] : owner;
        if (routing->owner[slot] == NO_NODE) {
            census->keys[slot] = 0;
            slot_set_add(&census->counted, slot);
        } else if (routing->owner[slot] == owner) {
            counting->batch[counting->batch_size++] = (uint16_t)slot;
        }
    }
    return owner == NO_NODE ? NULL : &routing->nodes[owner].endpoint;
}

static void count_more(struct scan_job *job)
{
    const struct topology *routing = engine_routing(job->engine);
    const struct census *census = job->counting.census;
    bool may_ask = routing && census->database == job->query.database &&
                   engine_now_us(job->engine) >= census->retry_us && !job_is_running_out(job);
    struct batch batch = {.node = may_ask ? fill_batch(job, routing) : NULL, .database = census->database};
    if (!batch.node) {
        job->counting.done(job);
        return;
    }
    batch.work.keys = batch.count = job->counting.batch_size;
    for (size_t i = 0; i < batch.count; i++) {
        resp_array(&batch.commands, 3);
        resp_bulk_text(&batch.commands, "CLUSTER");
        resp_bulk_text(&batch.commands, "COUNTKEYSINSLOT");
        resp_bulk_number(&batch.commands, job->counting.batch[i]);
    }
    job_send(job, AS_PROXY, &batch, on_counted);
    job->exchange->optional = true;
}

/* The database's census, or else the one that was used least lately. */
static size_t choose_census(const struct scan_engine *engine, int32_t database)
{
    size_t chosen = 0;
    for (size_t i = 0; i < CENSUS_DATABASES; i++) {
        const struct census *census = &engine->censuses[i];
        if (census->keys && census->database == database)
            return i;
        chosen = census->used_us < engine->censuses[chosen].used_us ? i : chosen;
    }
    return chosen;
}

/* Keys that an iteration deletes as it goes must keep their weight, so fewer keys count only for the next. */
static void forget_if_stale(const struct scan_engine *engine, int32_t database, struct census *census)
{
    uint64_t keys = 0;
    for (size_t i = 0; i < engine->reports.count; i++)
        keys += holder_keys(&engine->reports.items[i]->node, database);
    uint64_t margin = census->cluster_keys / 8;
    int64_t now_us = engine_now_us(engine);
    if (census->database != database || now_us - census->used_us > CENSUS_LIFE_US ||
        keys > census->cluster_keys + margin ||
        (keys < census->cluster_keys - margin && census->surveys != engine->counters.surveys))
        *census = (struct census){database, census->keys, .cluster_keys = keys,
                                  .surveys = engine->counters.surveys};
    census->used_us = now_us;
}

void census_count(struct scan_job *job, const struct slot_set *slots, void (*done)(struct scan_job *job))
{
    struct census *census = &job->engine->censuses[choose_census(job->engine, job->query.database)];
    forget_if_stale(job->engine, job->query.database, census);
    if (!census->keys)
        census->keys = memory_array(SLOT_COUNT, sizeof *census->keys);
    job->counting = (struct counting){census, memory_new(sizeof *slots),
                                      memory_array(CENSUS_BATCH, sizeof(uint16_t)), .done = done};
    *job->counting.wanted = *slots;
    count_more(job);
}

double census_share(const struct scan_engine *engine, int32_t database, const struct slot_set *slots,
                    unsigned end)
{
    const struct census *census = &engine->censuses[choose_census(engine, database)];
    struct slot_set uncounted = *slots;
    slot_set_subtract(&uncounted, &census->counted);
    bool is_counted = census->database == database && slot_set_is_empty(&uncounted);
    double below = 0;
    double all = 0;
    for (unsigned slot = slot_set_next(slots, 0); slot < SLOT_COUNT; slot = slot_set_next(slots, slot + 1)) {
        all += 1.0 / SLOT_COUNT + (is_counted ? census->keys[slot] : 0);
        below = slot < end ? all : below;
    }
    return all > 0 ? below / all : 0;
}
