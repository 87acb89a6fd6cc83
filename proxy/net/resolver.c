#include "net/resolver.h"

#include "base/memory.h"

enum {
    MAX_THREADS = 8
};

enum lookup_state {
    LOOKUP_QUEUED,
    LOOKUP_RUNNING,
    LOOKUP_ABANDONED,
    LOOKUP_FINISHED
};

struct lookup {
    struct list in_queue;
    enum lookup_state state;
    struct address address;
    struct ip_addresses found;
    struct loop *loop;
    ev_async finished;
    lookup_done *done;
    void *context;
};

/* The lock also guards each lookup's state. */
static struct {
    pthread_mutex_t lock;
    struct list queue;
    unsigned threads;
} resolver = {.lock = PTHREAD_MUTEX_INITIALIZER, .queue = {&resolver.queue, &resolver.queue}};

static void finish(struct lookup *lookup)
{
    lookup->state = LOOKUP_FINISHED;
    ev_async_send(lookup->loop->ev, &lookup->finished);
}

static void *serve_queue(void *unused)
{
    pthread_mutex_lock(&resolver.lock);
    for (struct list *item = NULL; (item = list_pop(&resolver.queue));) {
        struct lookup *lookup = CONTAINER_OF(item, struct lookup, in_queue);
        lookup->state = LOOKUP_RUNNING;
        pthread_mutex_unlock(&resolver.lock);
        socket_resolve(&lookup->address, false, &lookup->found);
        pthread_mutex_lock(&resolver.lock);
        if (lookup->state == LOOKUP_ABANDONED)
            free(lookup);
        else
            finish(lookup);
    }
    resolver.threads--;
    pthread_mutex_unlock(&resolver.lock);
    return unused;
}

static void on_finished(struct ev_loop *ev, ev_async *watcher, int events)
{
    (void)events;
    struct lookup *lookup = CONTAINER_OF(watcher, struct lookup, finished);
    pthread_mutex_lock(&resolver.lock);
    ev_async_stop(ev, watcher);
    pthread_mutex_unlock(&resolver.lock);
    lookup->done(lookup->context, &lookup->found);
    free(lookup);
}

struct lookup *lookup_start(struct loop *loop, const struct address *address, lookup_done *done,
                            void *context)
{
    struct lookup *lookup = memory_new(sizeof *lookup);
    *lookup = (struct lookup){.address = *address, .loop = loop, .done = done, .context = context};
    ev_async_init(&lookup->finished, on_finished);
    ev_async_start(loop->ev, &lookup->finished);

    pthread_t thread;
    pthread_mutex_lock(&resolver.lock);
    if (resolver.threads < MAX_THREADS && pthread_create(&thread, NULL, serve_queue, NULL) == 0) {
        pthread_detach(thread);
        resolver.threads++;
    }
    if (resolver.threads > 0) {
        list_append(&resolver.queue, &lookup->in_queue);
    } else {
        lookup->found.failure = "cannot start a thread to look up the name";
        finish(lookup);
    }
    pthread_mutex_unlock(&resolver.lock);
    return lookup;
}

void lookup_cancel(struct lookup *lookup)
{
    pthread_mutex_lock(&resolver.lock);
    ev_async_stop(lookup->loop->ev, &lookup->finished);
    list_remove(&lookup->in_queue);
    if (lookup->state == LOOKUP_RUNNING)
        lookup->state = LOOKUP_ABANDONED;
    else
        free(lookup);
    pthread_mutex_unlock(&resolver.lock);
}
