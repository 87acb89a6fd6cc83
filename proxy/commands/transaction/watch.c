#include "commands/transaction/watch.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "resp/write.h"
#include "session/identity.h"

struct watch *watches_find(const struct session *session, uint16_t slot)
{
    if (!watches_of(session))
        return NULL;
    list_each(item, &watches_of(session)->all) {
        struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
        if (watch->slot == slot)
            return watch;
    }
    return NULL;
}

static void on_pushed(void *context, struct link *link, struct slice push)
{
    (void)context;
    if (link->lane->listener.pushed)
        link->lane->listener.pushed(link->lane->listener.context, link, push);
}

static void on_lost(void *context, struct link *link)
{
    struct session *session = context;
    watches_of(session)->broken = true;
    list_each(item, &watches_of(session)->all) {
        struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
        watch->link = watch->link == link ? NULL : watch->link;
    }
    if (link->lane->listener.lost)
        link->lane->listener.lost(link->lane->listener.context, link);
}

void watch_return_link(struct watch *watch)
{
    if (watch->link)
        lane_return(watch->link);
    watch->link = NULL;
}

static void on_unwatched(struct call *call, const struct answer *answer)
{
    (void)call;
    if (answer->link && bytes_equal(answer->reply.bytes, RESP_OK))
        lane_return(answer->link);
    else if (answer->link)
        link_dismiss(answer->link);
    identity_release(call->context);
}

/* The link becomes a spare once the node has dropped the watch. A tracking lane may not outlast that wait;
 * and since it counts as nobody's meanwhile, it must not be one of the last. */
static void give_up_link(struct session *session, struct link *link)
{
    link->listener = link->lane->listener;
    lane_charge(link, NULL);
    if (link->lane != session_shared_lane(session) || !lane_has_room(link->router, NULL)) {
        link_close(link, "its watch has ended");
        return;
    }
    struct call *call = call_new(link->lane, ROUTE_LINK, slice_lend(BYTES("*1\r\n$7\r\nUNWATCH\r\n")),
                                 on_unwatched, identity_retain(session->identity));
    call->link = link;
    flow_send(&session->worker->own_flow, call);
}

static void watches_break(struct session *session)
{
    watches_of(session)->broken |= watches_of(session)->count > 0;
    list_each(item, &watches_of(session)->all) {
        struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
        if (watch->link)
            give_up_link(session, watch->link);
        watch->link = NULL;
    }
}

/* EXEC is going to abort, so there is no need to keep them. */
static void forget_watches(struct session *session)
{
    struct watches *watches = watches_of(session);
    watches_break(session);
    for (struct list *item = NULL; (item = list_pop(&watches->all));) {
        struct watch *watch = CONTAINER_OF(item, struct watch, in_session);
        buffer_free(&watch->keys);
        free(watch);
    }
    watches->count = 0;
    session_charge(session, &watches->charge, 0);
}

void watches_end(struct session *session)
{
    if (!watches_of(session))
        return;
    forget_watches(session);
    free(watches_of(session));
    session_attach(session, &watch_feature, NULL);
}

struct feature watch_feature = {
    .mode = MODE_WATCHING, .session_ends = watches_end, .lane_changes = watches_break};

void watch_unwatch(struct request *request, const struct args *args)
{
    (void)args;
    watches_end(request->session);
    request_answer_bytes(request, RESP_OK);
}

/* A WATCH goes out one run of keys with the same slot at a time. */
struct watching {
    size_t next, end; /* among its words */
    size_t count;
    struct bytes words[];
};

static void send_next_run(struct request *request);

/* The client may go on to EXEC regardless, and must not be told that nothing changed. */
static void fail_watch(struct request *request, struct slice error)
{
    if (!bytes_start_with(error.bytes, "-NOPERM")) {
        watches_of(request->session)->broken = true;
        forget_watches(request->session);
    }
    request_answer(request, error);
}

static struct watch *add_watch(struct session *session, const struct call *call, struct link *link)
{
    struct watch *watch = memory_new(sizeof *watch);
    *watch = (struct watch){.link = link, .slot = call->slot, .asking = call->is_asking};
    link->listener = (struct link_listener){on_pushed, on_lost, session};
    list_append(&watches_of(session)->all, &watch->in_session);
    watches_of(session)->count++;
    return watch;
}

static void on_watched(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct session *session = request->session;
    struct watching *watching = request->job;
    bool is_new = call->route == ROUTE_SLOT;
    if (bytes_equal(answer->reply.bytes, RESP_OK)) {
        struct watch *watch =
            is_new ? add_watch(session, call, answer->link) : watches_find(session, call->slot);
        size_t before = watch->keys.length;
        for (size_t i = watching->next; i < watching->end; i++, watch->key_count++)
            resp_bulk(&watch->keys, watching->words[i]);
        struct charge *charge = &watches_of(session)->charge;
        session_charge(session, charge, charge->bytes + watch->keys.length - before);
    } else if (!is_new && !bytes_start_with(answer->reply.bytes, "-NOPERM")) {
        watches_break(session); /* the slot has moved since the first WATCH */
    } else {
        if (is_new && answer->link)
            lane_return(answer->link);
        fail_watch(request, answer->reply);
        return;
    }
    watching->next = watching->end;
    send_next_run(request);
}

static void send_next_run(struct request *request)
{
    struct session *session = request->session;
    struct watching *watching = request->job;
    if (watches_of(session)->broken) /* the rest still go to a node, which checks the right to them */
        forget_watches(session);
    if (watching->next == watching->count) {
        request_answer_bytes(request, RESP_OK);
        return;
    }
    uint16_t slot = slot_of_key(watching->words[watching->next]);
    while (watching->end < watching->count && slot_of_key(watching->words[watching->end]) == slot)
        watching->end++;
    struct buffer *payload = worker_scratch(session->worker);
    resp_array(payload, 1 + watching->end - watching->next);
    resp_bulk_text(payload, "WATCH");
    for (size_t i = watching->next; i < watching->end; i++)
        resp_bulk(payload, watching->words[i]);

    const struct watch *watch = watches_find(session, slot);
    if (watch && watch->link->lane->options.database != session->database) {
        fail_watch(request,
                   slice_lend(BYTES("-ERR respan cannot watch one slot in two databases at once\r\n")));
        return;
    }
    struct call *call =
        request_call(request, watch ? ROUTE_LINK : ROUTE_SLOT, slice_lend(buffer_bytes(payload)), on_watched);
    call->slot = slot;
    if (watch) {
        call->link = watch->link;
        call->is_asking = watch->asking;
    } else {
        call->lane = session->own_lane ? session->own_lane : call->lane;
        call->use = LINK_PRIVATE;
        call->keeps_link = true;
    }
    request_send(request, call);
}

static void release_watching(struct request *request)
{
    free(request->job);
}

void watch_watch(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    if (session_has_mode(session, MODE_IN_MULTI)) {
        request_fail(request, "ERR WATCH inside MULTI is not allowed");
        return;
    }
    if (!watches_of(session)) {
        session_attach(session, &watch_feature, memory_new(sizeof(struct watches)));
        list_init(&watches_of(session)->all);
    }
    watches_of(session)->bytes += args->wire.bytes.length;
    if (watches_of(session)->bytes > session->worker->config->limits.transaction_size) {
        fail_watch(request, slice_lend(BYTES(
                                "-ERR the watched keys are larger than transaction_size in [limits]\r\n")));
        return;
    }
    request_keep_text(request, args);
    struct args kept = request_args(request);
    struct watching *watching = memory_new(sizeof *watching + kept.count * sizeof(struct bytes));
    memcpy(watching->words, kept.words, kept.count * sizeof(struct bytes));
    watching->next = watching->end = 1;
    watching->count = kept.count;
    request_set_job(request, watching, release_watching);
    send_next_run(request);
}
