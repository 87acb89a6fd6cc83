#include "scan/read_ahead.h"

#include "base/memory.h"
#include "scan/job.h"

enum {
    PREFETCHERS = 16,   /* nodes searched at once, with the one that the node pass is on */
    WIDENING = 4,       /* so that a client whose calls never come back here wastes little */
    MAX_CREDIT = 4,     /* steps that a prefetcher may owe */
    MAX_FINDS = 64,     /* for each prefetcher */
    MAX_SEARCHES = 256, /* idle ones, for each engine */
    MAX_QUERY_BYTES = 4096,
};

#define SEARCH_LIFE_US US_PER_S

/* One or more steps on a node. */
struct find {
    struct list in_prefetcher;
    uint64_t from, to; /* the node's cursors */
    uint64_t examined;
    struct page keys;
};

/* Searches one node. It takes a step for each that the node pass takes, and only while a job is there. */
struct prefetcher {
    struct search *search;
    bool is_assigned, has_stopped;
    size_t node;
    uint64_t cursor, count;
    unsigned credit, find_count;
    struct scan_exchange *exchange;
    struct list finds;
};

struct search {
    struct list in_engine;
    struct scan_engine *engine;
    struct scan_job *job; /* NULL while it is idle */
    struct survey *base;
    struct query query; /* with the cursor that may take it over */
    struct buffer query_bytes;
    struct scan_identity identity;
    struct yield yield;
    int64_t expires_us;
    unsigned width;             /* how many nodes after the current one are searched */
    struct prefetcher *awaited; /* by the job's sweep, or NULL */
    struct prefetcher prefetchers[PREFETCHERS];
};

static size_t size_of(const struct find *find)
{
    return sizeof *find + find->keys.bulks.capacity;
}

static struct find *take_find(struct prefetcher *prefetcher)
{
    struct find *find = CONTAINER_OF(list_pop(&prefetcher->finds), struct find, in_prefetcher);
    prefetcher->search->engine->read_ahead_bytes -= size_of(find);
    prefetcher->find_count--;
    return find;
}

static void free_find(struct find *find)
{
    page_free(&find->keys);
    free(find);
}

static void stop_prefetcher(struct prefetcher *prefetcher)
{
    exchange_abandon(&prefetcher->exchange);
    while (prefetcher->find_count > 0)
        free_find(take_find(prefetcher));
    prefetcher->has_stopped = true;
}

static void free_search(struct search *search)
{
    for (size_t i = 0; i < PREFETCHERS; i++)
        stop_prefetcher(&search->prefetchers[i]);
    search->engine->search_count -= list_is_linked(&search->in_engine);
    list_remove(&search->in_engine);
    survey_release(search->base);
    buffer_free(&search->query_bytes);
    free(search);
}

/* Fails if the keys do not fit. Buffers double, hence the factor. */
static bool add_find(struct prefetcher *prefetcher, uint64_t to, struct resp_value keys)
{
    struct search *search = prefetcher->search;
    struct scan_engine *engine = search->engine;
    struct find *find = CONTAINER_OF(prefetcher->finds.previous, struct find, in_prefetcher);
    bool has_room =
        prefetcher->find_count > 0 && find->keys.count + (size_t)keys.number <= search->query.count;
    size_t growth = sizeof *find + 2 * (keys.text.length + (has_room ? find->keys.bulks.length : 0));
    if (engine->read_ahead_bytes + growth > engine->settings.read_ahead_memory)
        return false;
    if (has_room) {
        engine->read_ahead_bytes -= size_of(find);
    } else {
        find = memory_new(sizeof *find);
        find->from = prefetcher->cursor;
        list_append(&prefetcher->finds, &find->in_prefetcher);
        prefetcher->find_count++;
    }
    buffer_append(&find->keys.bulks, keys.text);
    find->keys.count += (size_t)keys.number;
    find->examined += prefetcher->count;
    find->to = prefetcher->cursor = to;
    engine->read_ahead_bytes += size_of(find);
    return true;
}

/* Fails if the prefetcher has nothing for this cursor and nothing is on its way. */
static bool deliver(struct prefetcher *prefetcher, uint64_t cursor)
{
    struct search *search = prefetcher->search;
    if (prefetcher->find_count == 0 && prefetcher->exchange && prefetcher->cursor == cursor) {
        search->awaited = prefetcher;
        return true;
    }
    if (prefetcher->find_count == 0 ||
        CONTAINER_OF(prefetcher->finds.next, struct find, in_prefetcher)->from != cursor) {
        stop_prefetcher(prefetcher);
        return false;
    }
    struct find *find = take_find(prefetcher);
    search->engine->counters.read_ahead_steps++;
    sweep_take(search->job, (struct step){find->from, find->to, find->examined},
               buffer_bytes(&find->keys.bulks));
    free_find(find);
    return true;
}

static void send_step(struct prefetcher *prefetcher);

/* A prefetcher gives up at the first problem. The node pass will meet it again, and knows what to do. */
static void on_step(void *owner, const struct response *response)
{
    struct prefetcher *prefetcher = owner;
    struct search *search = prefetcher->search;
    uint64_t from = prefetcher->cursor;
    uint64_t to = 0;
    struct resp_value keys;
    prefetcher->exchange = NULL;
    bool taken = !response_is_from_other(response, &search->base->nodes[prefetcher->node].holder) &&
                 query_read_answer(response->replies, &to, &keys) && add_find(prefetcher, to, keys);
    prefetcher->has_stopped = !taken || to == 0;
    if (search->awaited != prefetcher) {
        send_step(prefetcher);
        return;
    }
    search->awaited = NULL;
    if (!deliver(prefetcher, from))
        sweep_ask_node(search->job);
}

/* Does nothing while the node has had its share. */
static void ask_node(struct prefetcher *prefetcher, const struct scan_job *job, uint64_t count)
{
    struct search *search = prefetcher->search;
    struct batch batch = {&search->base->nodes[prefetcher->node].holder.endpoint,
                          .count = 1,
                          .database = search->query.database,
                          .work = {count, !job_is_sparse(job)},
                          .caller = job->caller,
                          .handler = on_step,
                          .owner = prefetcher};
    prefetcher->count = count;
    query_write(&search->query, prefetcher->cursor, count, &batch.commands);
    prefetcher->exchange = engine_send_if_free(search->engine, &batch);
}

static void assign_prefetcher(struct search *search, size_t node, struct position position)
{
    struct prefetcher *prefetcher = &search->prefetchers[node % PREFETCHERS];
    stop_prefetcher(prefetcher);
    *prefetcher = (struct prefetcher){.search = search, .is_assigned = true, .node = node};
    prefetcher->cursor = position_to_node(position, search->base->nodes[node].holder.slot_ordered);
    list_init(&prefetcher->finds);
}

static void send_step(struct prefetcher *prefetcher)
{
    struct scan_job *job = prefetcher->search->job;
    if (!job || prefetcher->has_stopped || prefetcher->exchange || prefetcher->credit == 0 ||
        prefetcher->find_count == MAX_FINDS || prefetcher->node <= job->pass.node)
        return;
    ask_node(prefetcher, job, read_ahead_vary_count(job, job_node_count(job)));
    prefetcher->credit -= prefetcher->exchange != NULL;
}

static void urge_prefetcher(struct search *search, size_t node)
{
    struct prefetcher *prefetcher = &search->prefetchers[node % PREFETCHERS];
    if (search->base->nodes[node].holder.slot_count == 0)
        return;
    if (!prefetcher->is_assigned || prefetcher->node != node)
        assign_prefetcher(search, node, survey_start(search->base, node));
    prefetcher->credit = MIN_OF(prefetcher->credit + 1, (unsigned)MAX_CREDIT);
    send_step(prefetcher);
}

bool read_ahead_serve(struct scan_job *job, uint64_t cursor)
{
    struct search *search = job->search;
    if (!search)
        return false;
    size_t node = job->pass.node;
    size_t last = MIN_OF(node + search->width, search->base->node_count - 1);
    for (size_t next = node + 1; next <= last && job_is_sparse(job); next++)
        urge_prefetcher(search, next);
    struct prefetcher *prefetcher = &search->prefetchers[node % PREFETCHERS];
    return prefetcher->is_assigned && prefetcher->node == node && deliver(prefetcher, cursor);
}

uint64_t read_ahead_vary_count(const struct scan_job *job, uint64_t count)
{
    return job->search ? count - engine_random(job->engine) % (count / 4 + 1) : count;
}

/* In a vast table the position leaves no room for a ticket. It is random enough by itself there, and for good
 * measure the search is kept for the same connection. */
static struct search *find_search(const struct scan_job *job, uint64_t cursor, bool has_ticket)
{
    list_each(item, &job->engine->searches) {
        struct search *search = CONTAINER_OF(item, struct search, in_engine);
        if (search->query.cursor == cursor && search->identity.user == job->identity.user &&
            (has_ticket || search->identity.connection == job->identity.connection) &&
            query_selects_same(&search->query, &job->query))
            return search;
    }
    return NULL;
}

void read_ahead_resume(struct scan_job *job)
{
    struct scan_engine *engine = job->engine;
    read_ahead_expire(engine, engine_now_us(engine));
    struct search *search = find_search(job, job->query.cursor, job->cursor.kind == CURSOR_NODE_TICKETED);
    if (!search || search->base->digest != job->pass.base->digest)
        return;
    list_remove(&search->in_engine);
    engine->search_count--;
    search->job = job;
    search->query.count = job->query.count;
    if (engine->settings.read_ahead_memory > 0)
        search->width = MIN_OF(MAX_OF(search->width, 1U) * WIDENING, PREFETCHERS - 1U);
    job->search = search;
    job->yield = search->yield;
}

static struct search *create_search(const struct scan_job *job)
{
    struct search *search = memory_new(sizeof *search);
    search->engine = job->engine;
    search->base = survey_retain(job->pass.base);
    search->query = job->query;
    query_detach(&search->query, &search->query_bytes);
    return search;
}

static void add_ticket(const struct scan_job *job, struct cursor *cursor)
{
    if (cursor->field[FIELD_POSITION] >> cursor_width(CURSOR_NODE_TICKETED, FIELD_POSITION) != 0)
        return;
    cursor->kind = CURSOR_NODE_TICKETED;
    cursor->field[FIELD_TICKET] = cursor_fold(CURSOR_NODE_TICKETED, FIELD_TICKET, engine_random(job->engine));
}

static bool wants_prefetch(const struct scan_job *job)
{
    const struct scan_settings *settings = &job->engine->settings;
    return job->wanted_keys >= settings->prefetch_count && settings->read_ahead_memory > 0 &&
           !job_is_sparse(job);
}

/* Takes the step with which the next call will begin, unless that node has been searched ahead already. */
static void prefetch(struct search *search, const struct scan_job *job, const struct cursor *cursor)
{
    unsigned node = 0;
    struct position position;
    if (!survey_unpack(search->base, cursor, &node, &position))
        return;
    struct prefetcher *prefetcher = &search->prefetchers[node % PREFETCHERS];
    if (prefetcher->find_count > 0 || prefetcher->exchange)
        return;
    assign_prefetcher(search, node, position);
    uint64_t count = job->wanted_keys + engine_random(job->engine) % (job->wanted_keys / 8 + 1);
    ask_node(prefetcher, job, MIN_OF(count, job->max_node_count));
}

uint64_t read_ahead_park(struct scan_job *job, struct cursor cursor)
{
    struct scan_engine *engine = job->engine;
    if (cursor.kind != CURSOR_NODE)
        return cursor_encode(&cursor);
    bool is_worth_it = job->pass.base && (job->search || job_is_sparse(job) || wants_prefetch(job)) &&
                       job->query_bytes.length <= MAX_QUERY_BYTES;
    if (is_worth_it)
        add_ticket(job, &cursor);

    /* Two iterations have come to the same cursor, and their next calls cannot be told apart. */
    uint64_t value = cursor_encode(&cursor);
    struct search *twin = find_search(job, value, true);
    if (twin)
        free_search(twin);
    if (twin || !is_worth_it)
        return value;

    struct search *search = job->search ? job->search : create_search(job);
    if (job->search && wants_prefetch(job))
        prefetch(search, job, &cursor);
    job->search = NULL;
    search->job = NULL;
    search->awaited = NULL;
    search->query.cursor = value;
    search->identity = job->identity;
    search->yield = job->yield;
    search->expires_us = engine_now_us(engine) + SEARCH_LIFE_US;
    if (engine->search_count == MAX_SEARCHES)
        free_search(CONTAINER_OF(engine->searches.next, struct search, in_engine));
    list_append(&engine->searches, &search->in_engine);
    engine->search_count++;
    engine_keep_ticking(engine);
    return value;
}

void read_ahead_drop(struct scan_job *job)
{
    if (job->search)
        free_search(job->search);
    job->search = NULL;
}

void read_ahead_expire(struct scan_engine *engine, int64_t now_us)
{
    list_each(item, &engine->searches) {
        struct search *search = CONTAINER_OF(item, struct search, in_engine);
        if (search->expires_us > now_us)
            break;
        free_search(search);
    }
}
