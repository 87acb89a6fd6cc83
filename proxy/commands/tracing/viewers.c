#include "commands/tracing/viewers.h"

#include "base/memory.h"
#include "resp/write.h"
#include "session/dry_run.h"
#include "session/session.h"

#include <stdio.h>

enum {
    STAMP_SIZE = 48
};

struct mailboxes {
    pthread_mutex_t lock;
    struct list all;
};

struct audience {
    struct worker_state *worker;
    struct list viewers;

    /* The mailbox, which the lock guards. */
    struct list in_mailboxes;
    struct buffer lines; /* at most subscriber_output */
    bool overflowed;
};

struct viewer {
    struct list in_audience;
    struct session *session;
    struct dry_run check; /* in the database where it sent MONITOR */
    int64_t allowed_us;   /* when a node last confirmed the right */
};

/* Lines */

static void deliver(void *context)
{
    struct audience *audience = context;
    struct mailboxes *mailboxes = feature_in_process(&viewers_feature, audience->worker);
    pthread_mutex_lock(&mailboxes->lock);
    struct buffer lines = audience->lines;
    bool overflowed = audience->overflowed;
    audience->lines = (struct buffer){0};
    audience->overflowed = false;
    pthread_mutex_unlock(&mailboxes->lock);

    list_each(item, &audience->viewers) {
        struct session *session = CONTAINER_OF(item, struct viewer, in_audience)->session;
        if (overflowed)
            session_doom(session, "what MONITOR has to show it exceeds subscriber_output in [limits]");
        else if (lines.length > 0 && session->reply_mode != REPLIES_OFF && session->end == END_NOT_YET)
            session_push(session, slice_lend(buffer_bytes(&lines)));
    }
    buffer_free(&lines);
}

static void post(struct audience *audience, struct bytes stamp, struct bytes lines, size_t limit)
{
    if (audience->lines.length == 0 && !audience->overflowed)
        loop_post(audience->worker->loop, deliver, audience);
    while (lines.length > 0 && !audience->overflowed) {
        struct bytes line = bytes_split(&lines, '\n');
        audience->overflowed = audience->lines.length + stamp.length + line.length >= limit;
        if (audience->overflowed)
            break;
        buffer_append(&audience->lines, stamp);
        buffer_append(&audience->lines, line);
        buffer_append(&audience->lines, BYTES("\n"));
    }
}

void viewers_show(struct worker_state *worker, struct bytes lines)
{
    struct mailboxes *mailboxes = feature_in_process(&viewers_feature, worker);
    char stamp[STAMP_SIZE];
    struct timespec now;
    pthread_mutex_lock(&mailboxes->lock);
    clock_gettime(CLOCK_REALTIME, &now);
    (void)snprintf(stamp, sizeof stamp, "+%lld.%06ld ", (long long)now.tv_sec, now.tv_nsec / 1000);
    list_each(item, &mailboxes->all)
        post(CONTAINER_OF(item, struct audience, in_mailboxes), bytes_of(stamp), lines,
             worker->config->limits.subscriber_output);
    worker->is_traced = !list_is_empty(&mailboxes->all);
    pthread_mutex_unlock(&mailboxes->lock);
}

/* The right */

static void on_checked(struct dry_run *check, enum dry_run_verdict verdict, struct bytes error)
{
    (void)error;
    struct viewer *viewer = CONTAINER_OF(check, struct viewer, check);
    const struct worker_state *worker = viewer->session->worker;
    if (verdict == DRY_RUN_ALLOWED)
        viewer->allowed_us = worker->loop->now_us;
    else if (verdict == DRY_RUN_DENIED)
        session_doom(viewer->session, "its user may no longer run MONITOR");
    else if (worker->loop->now_us - viewer->allowed_us > worker->config->cluster.timeout_us)
        session_doom(viewer->session, "no node confirms its user's right to MONITOR");
}

static void check_rights(struct worker_state *worker)
{
    const struct audience *audience = feature_in_worker(&viewers_feature, worker);
    list_each(item, &audience->viewers) {
        struct viewer *viewer = CONTAINER_OF(item, struct viewer, in_audience);
        if (!viewer->check.identity)
            dry_run_start(&viewer->check, viewer->session->identity);
    }
}

/* Joining and leaving */

static void open_or_close_mailbox(struct audience *audience)
{
    struct mailboxes *mailboxes = feature_in_process(&viewers_feature, audience->worker);
    pthread_mutex_lock(&mailboxes->lock);
    list_remove(&audience->in_mailboxes);
    if (!list_is_empty(&audience->viewers))
        list_append(&mailboxes->all, &audience->in_mailboxes);
    pthread_mutex_unlock(&mailboxes->lock);
}

static void start_tracing(struct tour *tour, struct worker_state *worker)
{
    (void)tour;
    worker->is_traced = true;
}

static void confirm(struct tour *tour)
{
    if (tour->request)
        request_answer_bytes(tour->request, RESP_OK);
}

/* The reply waits until every worker traces, so nothing that is sent after it is missed. */
void viewers_join(struct request *request, const struct args *args)
{
    (void)args;
    struct session *session = request->session;
    if (request->deliver) {
        request_fail(request, "ERR MONITOR isn't allowed for DENY BLOCKING client");
        return;
    }
    if (session_has_mode(session, MODE_MONITOR)) {
        request_answer_bytes(request, BYTES("")); /* nor does a server reply */
        return;
    }
    struct audience *audience = feature_in_worker(&viewers_feature, session->worker);
    deliver(audience); /* what is there is from before its time */
    struct viewer *viewer = memory_new(sizeof *viewer);
    *viewer = (struct viewer){
        .session = session,
        .check = {&session->worker->own_flow, request->command->right, session->database, .done = on_checked},
        .allowed_us = session->worker->loop->now_us};
    list_append(&audience->viewers, &viewer->in_audience);
    session_attach(session, &viewers_feature, viewer);
    open_or_close_mailbox(audience);

    struct tour *tour = memory_new(sizeof *tour);
    *tour = (struct tour){.visit = start_tracing, .finish = confirm};
    tour_start_for(tour, request);
}

static void leave(struct session *session)
{
    struct viewer *viewer = feature_in_session(&viewers_feature, session);
    dry_run_cancel(&viewer->check);
    list_remove(&viewer->in_audience);
    free(viewer);
    session_attach(session, &viewers_feature, NULL);
    open_or_close_mailbox(feature_in_worker(&viewers_feature, session->worker));
}

/* Life */

static void start_process(void *shared)
{
    struct mailboxes *mailboxes = shared;
    pthread_mutex_init(&mailboxes->lock, NULL);
    list_init(&mailboxes->all);
}

static void stop_process(void *shared)
{
    pthread_mutex_destroy(&((struct mailboxes *)shared)->lock);
}

static void start_worker(struct worker_state *worker)
{
    struct audience *audience = feature_in_worker(&viewers_feature, worker);
    audience->worker = worker;
    list_init(&audience->viewers);
}

struct feature viewers_feature = {
    .shared_size = sizeof(struct mailboxes),
    .process_starts = start_process,
    .process_stops = stop_process,
    .worker_size = sizeof(struct audience),
    .worker_starts = start_worker,
    .worker_tidies = check_rights,
    .mode = MODE_MONITOR,
    .session_ends = leave,
};
