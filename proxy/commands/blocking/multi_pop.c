#include "commands/blocking/multi_pop.h"

#include "base/memory.h"
#include "base/table.h"
#include "catalog/timeout.h"
#include "cluster/link.h"
#include "commands/blocking/blocking.h"
#include "commands/blocking/put_back.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/identity.h"

#define POLL_US (50 * US_PER_MS) /* while a watcher cannot block; a sorted set's begins with less */
#define POLL_US_PER_WATCHER 100  /* so that a worker polls at most 10,000 times a second */
#define WATCH_SECONDS "1"        /* how long a watcher outlasts its last waiter, to serve the next one */

enum {
    MAX_KEYS = 4096
};

struct watcher {
    struct table_entry entry;
    struct list in_worker, waits;
    struct identity *identity;
    struct lane *lane;
    struct bytes key;
    bool is_scored, armed;
    int64_t pause_us;  /* between two looks at a sorted set */
    struct pop *woken; /* it is not armed again until this one has looked */
    struct timer poll;
    char name[]; /* its lane's address, whether it is scored, and then its key */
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
    struct pop_form form;
    struct popped *popped; /* while a pop is on its way */
    bool sweeping, has_swept;
    bool is_ending; /* this sweep is its last */
    enum unblock_cause cause;
    struct timer deadline;
    size_t next;
    struct wait waits[];
};

static void sweep(struct pop *pop);
static void update_watcher(struct watcher *watcher);

static struct call *own_call(struct lane *lane, struct bytes key, const struct buffer *payload,
                             call_done *done, void *context)
{
    struct call *call = call_new(lane, ROUTE_SLOT, slice_lend(buffer_bytes(payload)), done, context);
    call->slot = slot_of_key(key);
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

static void on_rested(struct timer *timer)
{
    update_watcher(CONTAINER_OF(timer, struct watcher, poll));
}

static void pause_watcher(struct watcher *watcher, int64_t pause_us, void (*then)(struct timer *timer))
{
    const struct worker_state *worker = watcher->identity->worker;
    int64_t shortest_us = (int64_t)watchers_of(worker)->by_name.count * POLL_US_PER_WATCHER;
    timer_start(worker->loop, &watcher->poll, MAX_OF(pause_us, shortest_us), then);
}

/* A watcher that is refused has its waiters look for themselves. */
static void on_watched(struct call *call, const struct answer *answer)
{
    struct watcher *watcher = call->context;
    struct resp_value reply = resp_read(answer->reply.bytes);
    watcher->armed = false;
    if (resp_is_error(reply.whole)) {
        pause_watcher(watcher, POLL_US, on_poll);
    } else if (watcher->is_scored ? reply.number > 0 : reply.type == '$') {
        watcher->pause_us = 0;
        wake_first(watcher);
    } else if (watcher->is_scored) {
        watcher->pause_us = MIN_OF(2 * watcher->pause_us + US_PER_MS, POLL_US);
        pause_watcher(watcher, watcher->pause_us, on_rested);
    } else {
        update_watcher(watcher);
    }
}

static void arm(struct watcher *watcher)
{
    struct bytes key = watcher->key;
    struct bytes count[] = {BYTES("ZCARD"), key};
    struct bytes move[] = {BYTES("BLMOVE"), key, key, BYTES("LEFT"), BYTES("LEFT"), BYTES(WATCH_SECONDS)};
    struct buffer *payload = worker_scratch(watcher->identity->worker);
    if (watcher->is_scored)
        resp_command(payload, count, COUNT_OF(count));
    else
        resp_command(payload, move, COUNT_OF(move));
    struct call *call = own_call(watcher->lane, key, payload, on_watched, watcher);
    if (!watcher->is_scored) {
        call->use = LINK_PRIVATE;
        call->patience = PATIENCE_BLOCKING;
    }
    watcher->armed = true;
    flow_send(&watcher->identity->worker->own_flow, call);
}

/* Arms a watcher that someone waits for, and frees one that nobody needs. */
static void update_watcher(struct watcher *watcher)
{
    if (watcher->armed || watcher->woken || timer_is_running(&watcher->poll))
        return;
    if (list_is_empty(&watcher->waits))
        free_watcher(watcher);
    else if (first_waiter(watcher))
        arm(watcher);
}

static struct watcher *watcher_for(const struct pop *pop, struct bytes key)
{
    struct identity *identity = pop->identity;
    struct lane *lane = identity_lane(identity, database_in_resp2(pop->lane->options.database));
    struct watchers *watchers = watchers_of(identity->worker);
    struct buffer *name = worker_scratch(identity->worker);
    buffer_append(name, (struct bytes){(char *)&(uintptr_t){(uintptr_t)lane}, sizeof(uintptr_t)});
    bool is_scored = pop->form.kind == POP_SCORED;
    buffer_append(name, is_scored ? BYTES("z") : BYTES("l"));
    buffer_append(name, key);
    struct watcher *watcher = (struct watcher *)table_find(&watchers->by_name, buffer_bytes(name));
    if (watcher)
        return watcher;
    watcher = memory_new(sizeof *watcher + name->length);
    memcpy(watcher->name, name->data, name->length);
    watcher->entry.key = (struct bytes){watcher->name, name->length};
    watcher->identity = identity_retain(identity);
    watcher->lane = lane;
    watcher->key = bytes_skip(watcher->entry.key, name->length - key.length);
    watcher->is_scored = is_scored;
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
    for (struct wait *wait = pop->waits; wait < pop->waits + pop->form.key_count; wait++) {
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
    for (struct wait *wait = pop->waits; wait < pop->waits + pop->form.key_count; wait++) {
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
    pop_form_write_reply(&pop->form, pop->waits[pop->next].key, element, &reply);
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
    bool found = pop_form_has_popped(element);
    /* One server goes on waiting when a key gets another type. */
    bool empty = resp_is_error(answer->reply.bytes)
                     ? pop->has_swept && bytes_start_with(element.text, "WRONGTYPE")
                     : !found;
    if (!found)
        put_back_forget(pop->popped);
    if (!pop->request) {
        if (found)
            pass_on(pop, element);
        free_pop(pop);
        return;
    }
    if (empty && ++pop->next < pop->form.key_count) {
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
    struct bytes key = pop->waits[pop->next].key;
    struct buffer *payload = worker_scratch(pop->identity->worker);
    pop_form_write_single(&pop->form, key, payload);
    struct call *call = own_call(pop->lane, key, payload, on_popped, pop);
    call->writes = call->pops = true;
    pop->popped = put_back_expect(pop->request->session, pop->form.kind, call->slot);
    flow_send(&pop->identity->worker->own_flow, call);
}

static void sweep(struct pop *pop)
{
    pop->sweeping = true;
    pop->next = 0;
    pop_next(pop);
}

static void sweep_once(struct pop *pop)
{
    pop->is_ending = true;
    pop->cause = UNBLOCK_TIMEOUT;
    sweep(pop);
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

/* A member may have come since the last poll. */
static void on_deadline(struct timer *timer)
{
    struct pop *pop = CONTAINER_OF(timer, struct pop, deadline);
    if (pop->form.kind == POP_SCORED && !pop->sweeping)
        sweep_once(pop);
    else
        request_unblock(pop->request, UNBLOCK_TIMEOUT);
}

/* Returns an error for the client, or NULL. */
static const char *check_pop(const struct command *command, const struct args *args,
                             const struct pop_form *form, int64_t *timeout_us)
{
    if (form->kind == POP_NONE)
        return ERROR_SYNTAX;
    if (form->key_count > MAX_KEYS)
        return "ERR respan pops from at most 4096 keys of different slots";
    return command->blocks ? blocking_read_seconds(args->words[timeout_find(command, args)], timeout_us)
                           : NULL;
}

static void begin_pop(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    struct slice text = slice_keep(args->wire);
    struct args kept = worker_reread(session->worker, text);
    struct pop_form form = pop_form_read(request->command, &kept);
    size_t count = form.key_count;
    int64_t timeout_us = 0;
    const char *error = check_pop(request->command, &kept, &form, &timeout_us);
    if (error) {
        slice_release(&text);
        request_fail(request, "%s", error);
        return;
    }
    struct pop *pop = memory_new(sizeof *pop + count * sizeof(struct wait));
    pop->request = request;
    pop->identity = identity_retain(session->identity);
    pop->lane = session_shared_lane(session);
    pop->form = form;
    pop->job.abandon = abandon;
    pop->job.bytes = args->wire.bytes.length;
    pop->text = text;
    for (size_t i = 0; i < count; i++)
        pop->waits[i] = (struct wait){.pop = pop, .key = kept.words[form.first_key + i]};
    request_set_job(request, pop, release_pop);
    session_charge(session, &pop->charge,
                   args->wire.bytes.length + count * (sizeof(struct wait) + sizeof(struct watcher)));
    if (!request->command->blocks || request->deliver) { /* nothing waits inside a transaction */
        sweep_once(pop);
        return;
    }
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
