#include "base/loop.h"

#include "base/memory.h"

struct letter {
    struct list in_loop;
    void (*run)(void *context);
    void *context;
};

void loop_run_tasks(struct loop *loop)
{
    struct list *item = NULL;
    while ((item = list_pop(&loop->tasks)) || (item = list_pop(&loop->flushes))) {
        struct task *task = CONTAINER_OF(item, struct task, in_loop);
        task->run(task);
    }
}

static void run_letters(struct loop *loop)
{
    struct list letters;
    pthread_mutex_lock(&loop->lock);
    list_take(&letters, &loop->letters);
    pthread_mutex_unlock(&loop->lock);
    for (struct list *item = NULL; (item = list_pop(&letters));) {
        struct letter *letter = CONTAINER_OF(item, struct letter, in_loop);
        letter->run(letter->context);
        free(letter);
    }
}

static void on_turn_begins(struct ev_loop *ev, ev_check *watcher, int events)
{
    (void)ev, (void)events;
    struct loop *loop = CONTAINER_OF(watcher, struct loop, turn_begins);
    loop->now_us = clock_us();
    loop->more_waits = false;
}

static void on_turn_ends(struct ev_loop *ev, ev_prepare *watcher, int events)
{
    (void)ev, (void)events;
    struct loop *loop = CONTAINER_OF(watcher, struct loop, turn_ends);
    loop_run_tasks(loop);
    if (loop->before_wait)
        loop->before_wait(loop);
}

static void on_doorbell(struct ev_loop *ev, ev_async *watcher, int events)
{
    (void)ev, (void)events;
    run_letters(CONTAINER_OF(watcher, struct loop, doorbell));
}

/* libev does not sleep while this watcher is active. */
static void on_idle(struct ev_loop *ev, ev_idle *watcher, int events)
{
    (void)events;
    const struct loop *loop = CONTAINER_OF(watcher, struct loop, polling);
    if (loop->now_us >= loop->polls_until_us)
        ev_idle_stop(ev, watcher);
}

void loop_poll_for(struct loop *loop, int64_t duration_us)
{
    loop->polls_until_us = clock_us() + duration_us;
    ev_idle_start(loop->ev, &loop->polling);
}

bool loop_init(struct loop *loop)
{
    *loop = (struct loop){.ev = ev_loop_new(EVFLAG_NOENV | EVFLAG_NOSIGMASK), .now_us = clock_us()};
    if (!loop->ev)
        return false;
    list_init(&loop->tasks);
    list_init(&loop->flushes);
    list_init(&loop->corked);
    list_init(&loop->letters);
    pthread_mutex_init(&loop->lock, NULL);
    ev_check_init(&loop->turn_begins, on_turn_begins);
    ev_set_priority(&loop->turn_begins, EV_MAXPRI);
    ev_check_start(loop->ev, &loop->turn_begins);
    ev_prepare_init(&loop->turn_ends, on_turn_ends);
    ev_prepare_start(loop->ev, &loop->turn_ends);
    ev_idle_init(&loop->polling, on_idle);
    ev_async_init(&loop->doorbell, on_doorbell);
    ev_set_priority(&loop->doorbell,
                    EV_MINPRI); /* so a client that has left is gone before the next is counted */
    ev_async_start(loop->ev, &loop->doorbell);
    return true;
}

void loop_drain(struct loop *loop)
{
    run_letters(loop);
    loop_run_tasks(loop);
}

void loop_destroy(struct loop *loop)
{
    ev_loop_destroy(loop->ev);
    pthread_mutex_destroy(&loop->lock);
}

void loop_post(struct loop *loop, void (*run)(void *context), void *context)
{
    struct letter *letter = memory_new(sizeof *letter);
    letter->run = run;
    letter->context = context;
    pthread_mutex_lock(&loop->lock);
    list_append(&loop->letters, &letter->in_loop);
    ev_async_send(loop->ev, &loop->doorbell);
    pthread_mutex_unlock(&loop->lock);
}

static void on_timer(struct ev_loop *ev, ev_timer *watcher, int events)
{
    (void)ev, (void)events;
    struct timer *timer = CONTAINER_OF(watcher, struct timer, watcher);
    timer->run(timer);
}

void timer_start(struct loop *loop, struct timer *timer, int64_t after_us, void (*run)(struct timer *timer))
{
    timer_stop(loop, timer);
    timer->run = run;
    ev_timer_init(&timer->watcher, on_timer, (double)after_us / US_PER_S, 0);
    ev_timer_start(loop->ev, &timer->watcher);
}

void timer_stop(struct loop *loop, struct timer *timer)
{
    if (timer_is_running(timer))
        ev_timer_stop(loop->ev, &timer->watcher);
}
