/* One thread's event loop. A turn is: wait, run the watchers, run deferred tasks, write each socket once. */
#pragma once

#include "base/clock.h"
#include "base/list.h"

#include <ev.h>
#include <pthread.h>

/* Work put off to the end of the turn. Asking again before it has run changes nothing. */
struct task {
    struct list in_loop;
    void (*run)(struct task *task);
};

struct timer {
    ev_timer watcher;
    void (*run)(struct timer *timer);
};

struct loop {
    struct ev_loop *ev;
    int64_t now_us;   /* when this turn began */
    bool more_waits;  /* this turn has left input behind, as when a read filled its buffer */
    int64_t pause_us; /* not 0 under load, when latency may be traded for fewer system calls */
    struct list tasks, flushes;
    struct list corked; /* streams whose output waits for more, oldest first */
    struct timer uncork;
    ev_prepare turn_ends;
    ev_check turn_begins;
    ev_idle polling;
    int64_t polls_until_us;
    void (*before_wait)(struct loop *loop); /* optional; runs last in each turn */

    pthread_mutex_t lock; /* guards `letters` */
    struct list letters;
    ev_async doorbell;
};

/* Fails only for want of file descriptors. */
bool loop_init(struct loop *loop);

/* For `before_wait`, if it has deferred anything. */
void loop_run_tasks(struct loop *loop);

/* For that long from now, turns follow each other at once, with no sleep between them. */
void loop_poll_for(struct loop *loop, int64_t duration_us);

static inline bool loop_is_polling(const struct loop *loop)
{
    return ev_is_active(&loop->polling);
}

/* Runs the tasks and letters that are left. */
void loop_drain(struct loop *loop);
void loop_destroy(struct loop *loop);

/* The only call that is safe from another thread. Letters run in the order in which they were posted. */
void loop_post(struct loop *loop, void (*run)(void *context), void *context);

static inline void loop_defer(struct loop *loop, struct task *task)
{
    if (!list_is_linked(&task->in_loop))
        list_append(&loop->tasks, &task->in_loop);
}

/* Like loop_defer, but after every ordinary task, so that all they write leaves in one system call. */
static inline void loop_defer_flush(struct loop *loop, struct task *task)
{
    if (!list_is_linked(&task->in_loop))
        list_append(&loop->flushes, &task->in_loop);
}

static inline void task_cancel(struct task *task)
{
    list_remove(&task->in_loop);
}

/* Runs once. Starting a running timer moves it. A zeroed timer may be started or stopped. */
void timer_start(struct loop *loop, struct timer *timer, int64_t after_us, void (*run)(struct timer *timer));
void timer_stop(struct loop *loop, struct timer *timer);

static inline bool timer_is_running(const struct timer *timer)
{
    return timer->watcher.active || timer->watcher.pending;
}
