#include "commands/blocking/multi_pop.h"

#include "base/memory.h"
#include "base/table.h"
#include "cluster/link.h"
#include "commands/blocking/blocking.h"
#include "commands/blocking/put_back.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/identity.h"

#define POLL_US (50 * US_PER_MS) /* while a watcher cannot block */
#define WATCH_SECONDS "1"        /* how long a watcher outlasts its last waiter, to serve the next one */

enum {
    MAX_KEYS = 4096
};

struct watcher {
    struct table_entry entry;
    struct list in_worker, waits;
    struct identity *identity;
    struct lane *lane;
    bool armed;
    struct pop *woken; /* it is not armed again until this one has looked */
    struct timer poll;
    char name[]; /* its lane's address, and then its key */
};

/* A worker's. */
struct watchers {
    struct table by_name;
    struct list all;
};

/* One key of one pop. */
struct wait {
    struct list in_watcher;
    struct pop *pop;
    struct watcher *watcher;
    struct bytes key;
};

/* It outlives its request while a pop is on its way, so as to put back what that brings. */
struct pop {
    struct background_job job;
    struct charge charge;
    struct request *request;
    struct identity *identity;
    struct slice text;
    struct lane *lane;
    enum pop_kind kind;
    struct popped *popped; /* while a pop is on its way */
    bool sweeping, has_swept;
    bool is_ending; /* this sweep is its last */
    enum unblock_cause cause;
    struct timer deadline;
    size_t next, count;
    struct wait waits[];
};

static void sweep(struct pop *pop);
static void update_watcher(struct watcher *watcher);

static struct call *own_call(struct lane *lane, const struct bytes *words, size_t count, call_done *done,
                             void *context)
{
    struct buffer *payload = worker_scratch(user_lane_of(lane)->identity->worker);
    resp_command(payload, words, count);
    struct call *call = call_new(lane, ROUTE_SLOT, slice_lend(buffer_bytes(payload)), done, context);
    call->slot = slot_of_key(words[1]);
    return call;
}

/* Watchers */

static struct watchers *watchers_of(const struct worker_state *worker)
{
    return feature_in_worker(&multi_pop_feature, worker);
}

static void free_watcher(struct watcher *watcher)
{
    timer_stop(watcher->identity->worker->loop, &watcher->poll);
    table_remove(&watchers_of(watcher->identity->worker)->by_name, &watcher->entry);
    list_remove(&watcher->in_worker);
    identity_release(watcher->identity);
    free(watcher);
}

static struct pop *first_waiter(const struct watcher *watcher)
{
    list_each(item, &watcher->waits) {
        struct pop *pop = CONTAINER_OF(item, struct wait, in_watcher)->pop;
        if (!pop->sweeping)
            return pop;
    }
    return NULL;
}

static void wake_first(struct watcher *watcher)
{
    watcher->woken = first_waiter(watcher);
    if (watcher->woken)
        sweep(watcher->woken);
    else
        update_watcher(watcher);
}

static void on_poll(struct timer *timer)
{
    wake_first(CONTAINER_OF(timer, struct watcher, poll));
}

static void on_watched(struct call *call, const struct answer *answer)
{
    struct watcher *watcher = call->context;
    watcher->armed = false;
    if (resp_is_error(answer->reply.bytes))
        timer_start(watcher->identity->worker->loop, &watcher->poll, POLL_US, on_poll);
    else if (resp_read(answer->reply.bytes).type == '$')
        wake_first(watcher);
    else
        update_watcher(watcher);
}

/* Arms a watcher that someone waits for, and frees one that nobody needs. */
static void update_watcher(struct watcher *watcher)
{
    if (watcher->armed || watcher->woken || timer_is_running(&watcher->poll))
        return;
    if (list_is_empty(&watcher->waits)) {
        free_watcher(watcher);
    } else if (first_waiter(watcher)) {
        struct bytes key = bytes_skip(watcher->entry.key, sizeof(uintptr_t));
        struct bytes words[] = {BYTES("BLMOVE"), key,           key,
                                BYTES("LEFT"),   BYTES("LEFT"), BYTES(WATCH_SECONDS)};
        struct call *call = own_call(watcher->lane, words, COUNT_OF(words), on_watched, watcher);
        call->use = LINK_PRIVATE;
        call->patience = PATIENCE_BLOCKING;
        watcher->armed = true;
        flow_send(&watcher->identity->worker->own_flow, call);
    }
}

static struct watcher *watcher_for(const struct pop *pop, struct bytes key)
{
    struct identity *identity = pop->identity;
    struct lane *lane = identity_lane(identity, database_in_resp2(pop->lane->options.database));
    struct watchers *watchers = watchers_of(identity->worker);
    struct buffer *name = worker_scratch(identity->worker);
    buffer_append(name, (struct bytes){(char *)&(uintptr_t){(uintptr_t)lane}, sizeof(uintptr_t)});
    buffer_append(name, key);
    struct watcher *watcher = (struct watcher *)table_find(&watchers->by_name, buffer_bytes(name));
    if (watcher)
        return watcher;
    watcher = memory_new(sizeof *watcher + name->length);
    memcpy(watcher->name, name->data, name->length);
    watcher->entry.key = (struct bytes){watcher->name, name->length};
    watcher->identity = identity_retain(identity);
    watcher->lane = lane;
    list_init(&watcher->waits);
    list_append(&watchers->all, &watcher->in_worker);
    table_add(&watchers->by_name, &watcher->entry);
    return watcher;
}

/* Pops */

static void free_pop(struct pop *pop)
{
    list_remove(&pop->job.in_worker);
    identity_release(pop->identity);
    slice_release(&pop->text);
    free(pop);
}

static void abandon(struct background_job *job)
{
    struct pop *pop = CONTAINER_OF(job, struct pop, job);
    put_back_forget(pop->popped);
    free_pop(pop);
}

static void release_pop(struct request *request)
{
    struct pop *pop = request->job;
    bool in_flight = pop->sweeping;
    session_charge(request->session, &pop->charge, 0);
    pop->request = NULL;
    pop->sweeping = true; /* so that no watcher counts on it */
    timer_stop(pop->identity->worker->loop, &pop->deadline);
    for (struct wait *wait = pop->waits; wait < pop->waits + pop->count; wait++) {
        if (!wait->watcher)
            continue;
        list_remove(&wait->in_watcher);
        wait->watcher->woken = wait->watcher->woken == pop ? NULL : wait->watcher->woken;
        update_watcher(wait->watcher);
    }
    if (in_flight)
        list_append(&pop->identity->worker->background_jobs, &pop->job.in_worker);
    else
        free_pop(pop);
}

static void begin_waiting(struct pop *pop)
{
    pop->has_swept = true;
    for (struct wait *wait = pop->waits; wait < pop->waits + pop->count; wait++) {
        if (!wait->watcher) {
            wait->watcher = watcher_for(pop, wait->key);
            list_append(&wait->watcher->waits, &wait->in_watcher);
        }
        wait->watcher->woken = wait->watcher->woken == pop ? NULL : wait->watcher->woken;
        update_watcher(wait->watcher);
    }
}

/* Delivers an element, or puts it back if the client has gone. */
static void pass_on(struct pop *pop, struct resp_value element)
{
    struct buffer reply = {0};
    resp_array(&reply, 2);
    resp_bulk(&reply, pop->waits[pop->next].key);
    buffer_append(&reply, element.whole);
    put_back_unless_delivered(pop->popped, pop->request, slice_lend(buffer_bytes(&reply)));
    buffer_free(&reply);
}

static void answer_unblocked(struct pop *pop)
{
    request_answer_unblocked(pop->request, pop->cause, resp_null_array(pop->lane->options.protocol));
}

static void pop_next(struct pop *pop);

static void on_popped(struct call *call, const struct answer *answer)
{
    struct pop *pop = call->context;
    struct resp_value element = resp_read(answer->reply.bytes);
    bool found = element.type == '$';
    /* One server goes on waiting when a key gets another type. */
    bool empty =
        element.type == '_' || (pop->has_swept && !found && bytes_start_with(element.text, "WRONGTYPE"));
    if (!found)
        put_back_forget(pop->popped);
    if (!pop->request) {
        if (found)
            pass_on(pop, element);
        free_pop(pop);
        return;
    }
    if (empty && ++pop->next < pop->count) {
        pop_next(pop);
        return;
    }
    pop->sweeping = false;
    if (found) {
        write_log_note(&pop->request->session->written, answer->link->node);
        pass_on(pop, element);
    } else if (!empty) {
        request_answer(pop->request, answer->reply);
    } else if (pop->is_ending) {
        answer_unblocked(pop);
    } else {
        begin_waiting(pop);
    }
}

static void pop_next(struct pop *pop)
{
    if (put_back_has_begun(pop->request->session)) {
        pop->sweeping = false;
        pop->cause = UNBLOCK_LEFT;
        answer_unblocked(pop);
        return;
    }
    struct bytes words[] = {pop->kind == POP_LEFT ? BYTES("LPOP") : BYTES("RPOP"), pop->waits[pop->next].key};
    struct call *call = own_call(pop->lane, words, COUNT_OF(words), on_popped, pop);
    call->writes = call->pops = true;
    pop->popped = put_back_expect(pop->request->session, pop->kind, call->slot);
    flow_send(&pop->identity->worker->own_flow, call);
}

static void sweep(struct pop *pop)
{
    pop->sweeping = true;
    pop->next = 0;
    pop_next(pop);
}

static void unblock(struct request *request, enum unblock_cause cause)
{
    struct pop *pop = request->job;
    timer_stop(pop->identity->worker->loop, &pop->deadline);
    pop->is_ending = true;
    pop->cause = cause;
    if (!pop->sweeping)
        answer_unblocked(pop);
}

static void on_deadline(struct timer *timer)
{
    request_unblock(CONTAINER_OF(timer, struct pop, deadline)->request, UNBLOCK_TIMEOUT);
}

static void begin_pop(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    size_t count = args->count - 2;
    int64_t timeout_us = 0;
    const char *error = blocking_read_seconds(args->words[args->count - 1], &timeout_us);
    if (error || count > MAX_KEYS) {
        request_fail(request, "%s",
                     error ? error : "ERR respan waits on at most 4096 keys of different slots");
        return;
    }
    struct pop *pop = memory_new(sizeof *pop + count * sizeof(struct wait));
    pop->request = request;
    pop->identity = identity_retain(session->identity);
    pop->lane = session_shared_lane(session);
    pop->kind = bytes_is(args->words[0], "blpop") ? POP_LEFT : POP_RIGHT;
    pop->job.abandon = abandon;
    pop->job.bytes = args->wire.bytes.length;
    pop->text = slice_keep(args->wire);
    pop->count = count;
    struct args kept = worker_reread(session->worker, pop->text);
    for (size_t i = 0; i < count; i++)
        pop->waits[i] = (struct wait){.pop = pop, .key = kept.words[i + 1]};
    request_set_job(request, pop, release_pop);
    session_charge(session, &pop->charge,
                   args->wire.bytes.length + count * (sizeof(struct wait) + sizeof(struct watcher)));
    request_may_block(request, unblock);
    if (timeout_us > 0)
        timer_start(session->worker->loop, &pop->deadline, timeout_us, on_deadline);
    sweep(pop);
}

void multi_pop_start(struct request *request, const struct args *args)
{
    access_preflight(request, args, begin_pop);
}

static void start(struct worker_state *worker)
{
    list_init(&watchers_of(worker)->all);
}

static void stop(struct worker_state *worker)
{
    list_each(item, &watchers_of(worker)->all)
        free_watcher(CONTAINER_OF(item, struct watcher, in_worker));
}

struct feature multi_pop_feature = {
    .worker_size = sizeof(struct watchers), .worker_starts = start, .worker_stops = stop};
