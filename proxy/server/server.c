#include "server/server.h"

#include "base/memory.h"
#include "base/random.h"
#include "dispatch/families.h"
#include "server/http.h"
#include "server/listener.h"
#include "server/notify.h"
#include "server/password_files.h"
#include "server/worker.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#define LAST_TOURS_US US_PER_MS

enum {
    MAX_LISTENERS = 3 * CONFIG_MAX_LISTENERS,
    MOST_FILES = 1 << 20,
};

enum phase {
    PHASE_WAITING, /* a predecessor serves until this process has found the cluster */
    PHASE_SERVING,
    PHASE_DRAINING,
};

struct server {
    struct loop loop;
    struct settings *settings;
    const struct config_source *source;
    enum phase phase;
    struct shared_state shared;
    struct monitor monitor;
    struct password_files password_files;
    struct http http;
    ev_io signals;
    struct timer finish;
    size_t drained_workers;
    uint64_t last_client_id; /* the first worker's own */
    size_t listener_count;
    struct listener listeners[MAX_LISTENERS];
};

static struct worker *worker_at(const struct server *server, size_t index)
{
    return worker_of(server->shared.workers[index]);
}

/* Serving */

/* The first worker accepts all clients. It keeps one unless another worker has fewer, since handing it over
 * costs a wake-up. It also keeps those for which there are no files, lest they pile up on their way. */
static void place_client(struct server *server, int fd, bool tls, bool is_local)
{
    struct worker *first = worker_at(server, 0);
    struct worker *chosen = first;
    size_t load = atomic_load(&first->load);
    for (size_t i = 1; i < server->shared.worker_count; i++) {
        struct worker *other = worker_at(server, i);
        load += atomic_load(&other->load);
        chosen = atomic_load(&other->load) < atomic_load(&chosen->load) ? other : chosen;
    }
    worker_adopt(load < first->files_for_clients ? chosen : first, first,
                 (struct arrival){fd, ++server->last_client_id, tls, is_local});
}

static void on_plain_client(void *context, int fd, bool is_local)
{
    place_client(context, fd, false, is_local);
}

static void on_tls_client(void *context, int fd, bool is_local)
{
    place_client(context, fd, true, is_local);
}

static void on_http_client(void *context, int fd, bool is_local)
{
    (void)is_local;
    http_serve(&((struct server *)context)->http, fd);
}

static const char *find_obstacle(struct http *http)
{
    const struct server *server = CONTAINER_OF(http, struct server, http);
    const struct cluster_facts *facts = &server->monitor.facts;
    if (server->phase == PHASE_DRAINING)
        return "draining";
    return facts->topology && server->monitor.failures < 2 ? NULL : "no node of the cluster answers";
}

static void begin_serving(struct server *server)
{
    server->phase = PHASE_SERVING;
    for (size_t i = 0; i < server->listener_count; i++) {
        struct listener *listener = &server->listeners[i];
        struct loop *loop = listener->kind == LISTENER_METRICS ? &server->loop : &worker_at(server, 0)->loop;
        listener_start(listener, loop, server->settings->config.proxy.tcp_keepalive_us);
    }
    notify_ready();
}

/* The cluster */

static void on_read_finished(struct monitor *monitor, const struct cluster_facts *facts)
{
    struct server *server = CONTAINER_OF(monitor, struct server, monitor);
    for (size_t i = 0; i < server->shared.worker_count; i++)
        worker_inform(worker_at(server, i), facts);
    if (facts->trouble[0])
        password_files_doubt(&server->password_files);
    if (server->phase == PHASE_WAITING && facts->topology)
        begin_serving(server);
}

static void on_topology_wanted(void *context, bool urgent)
{
    struct server *server = context;
    monitor_ask(&server->monitor, urgent);
    password_files_doubt(&server->password_files);
}

/* Reloading */

static void log_lines(struct bytes lines)
{
    while (lines.length > 0) {
        struct bytes line = bytes_split(&lines, '\n');
        log_error("%.*s", (int)line.length, line.data);
    }
}

static void spread_settings(struct server *server)
{
    monitor_ask(&server->monitor, true);
    for (size_t i = 0; i < server->shared.worker_count; i++)
        worker_configure(worker_at(server, i), server->settings);
    for (size_t i = 0; i < server->listener_count; i++)
        if (server->listeners[i].acceptor)
            acceptor_tune(server->listeners[i].acceptor, server->settings->config.proxy.tcp_keepalive_us);
}

static void on_password_changed(struct password_files *files)
{
    spread_settings(CONTAINER_OF(files, struct server, password_files));
}

static void end_reload(struct tour *tour)
{
    const struct server *server = tour->context;
    if (tour->text.length > 0) {
        log_lines(buffer_bytes(&tour->text));
        log_error("the configuration was not reloaded, and nothing has changed");
    } else {
        log_info("reloaded the configuration");
    }
    if (server->phase == PHASE_SERVING)
        notify_ready();
}

/* The tour reaches each worker after the new settings do, and keeps the outcomes in order. */
static void announce_reload(struct server *server, struct bytes errors)
{
    struct tour *tour = memory_new(sizeof *tour);
    *tour = (struct tour){.finish = end_reload, .context = server};
    buffer_append(&tour->text, errors);
    tour_start(tour, &server->shared, &server->loop);
}

static bool reload(struct shared_state *shared, struct buffer *errors)
{
    struct server *server = CONTAINER_OF(shared, struct server, shared);
    struct buffer kept = {0};
    if (server->phase == PHASE_SERVING)
        notify_reloading();
    struct settings *next = settings_load(server->source, &server->settings->config, &kept, errors);
    if (next) {
        settings_replace(server->settings, next);
        log_configure(server->settings->config.log.level, server->settings->config.log.format);
        server->monitor.router.tls = server->settings->node_tls;
        password_files_restart(&server->password_files);
        spread_settings(server);
        if (kept.length > 0)
            log_warning("these changes need a restart: %.*s", (int)kept.length, kept.data);
    }
    announce_reload(server, next ? BYTES("") : buffer_bytes(errors));
    buffer_free(&kept);
    return next != NULL;
}

/* Stopping */

/* Runs on the first worker once it accepts no more, so that no client reaches a worker that has drained. */
static void drain_workers(void *context)
{
    const struct server *server = context;
    for (size_t i = 0; i < server->shared.worker_count; i++)
        worker_drain(worker_at(server, i));
}

static void begin_drain(struct server *server, bool succeeded)
{
    if (server->phase == PHASE_DRAINING)
        return;
    log_info("%s; draining %zu clients", succeeded ? "another process has taken over" : "told to stop",
             atomic_load(&server->shared.clients));
    if (!succeeded)
        notify_stopping();
    /* A balancer should see /readyz fail, unless the successor now answers there. */
    for (size_t i = 0; i < server->listener_count; i++)
        if (succeeded || server->listeners[i].kind != LISTENER_METRICS)
            listener_close(&server->listeners[i]);
    server->phase = PHASE_DRAINING;
    loop_post(&worker_at(server, 0)->loop, drain_workers, server);
}

static void on_succeeded(struct listener *listener)
{
    if (listener->kind == LISTENER_METRICS)
        listener_close(listener);
    else
        begin_drain(listener->handler.context, true);
}

static void close_listeners(struct server *server)
{
    for (size_t i = 0; i < server->listener_count; i++)
        listener_close(&server->listeners[i]);
}

static void finish_after_tours(struct timer *timer)
{
    struct server *server = CONTAINER_OF(timer, struct server, finish);
    if (atomic_load(&server->shared.tours) > 0)
        timer_start(&server->loop, timer, LAST_TOURS_US, finish_after_tours);
    else
        ev_break(server->loop.ev, EVBREAK_ALL);
}

static void on_drained(void *context)
{
    struct server *server = context;
    if (++server->drained_workers < server->shared.worker_count)
        return;
    close_listeners(server);
    http_close_all(&server->http);
    finish_after_tours(&server->finish);
}

static void on_signal(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)events;
    struct server *server = CONTAINER_OF(watcher, struct server, signals);
    struct signalfd_siginfo signal;
    if (read(watcher->fd, &signal, sizeof signal) != sizeof signal)
        return;
    if (signal.ssi_signo == SIGHUP) {
        struct buffer errors = {0};
        reload(&server->shared, &errors);
        buffer_free(&errors);
    } else if (server->phase == PHASE_DRAINING && signal.ssi_signo == SIGINT) {
        server->settings->config.proxy.drain_timeout_us = 0;
        for (size_t i = 0; i < server->shared.worker_count; i++)
            worker_configure(worker_at(server, i), server->settings);
    } else {
        begin_drain(server, false);
    }
}

/* Starting */

/* Signals are blocked before any other thread exists, so that they all arrive here. */
static bool catch_signals(struct server *server)
{
    sigset_t caught;
    sigemptyset(&caught);
    sigaddset(&caught, SIGHUP);
    sigaddset(&caught, SIGINT);
    sigaddset(&caught, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &caught, NULL);
    (void)signal(SIGPIPE, SIG_IGN);
    int fd = signalfd(-1, &caught, SFD_NONBLOCK | SFD_CLOEXEC);
    if (fd < 0)
        return false;
    ev_io_init(&server->signals, on_signal, fd, EV_READ);
    ev_io_start(server->loop.ev, &server->signals);
    return true;
}

static size_t raise_file_limit(void)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    struct rlimit raised = {MAX_OF(limit.rlim_cur, MIN_OF(limit.rlim_max, MOST_FILES)), limit.rlim_max};
    return setrlimit(RLIMIT_NOFILE, &raised) == 0 ? raised.rlim_cur : limit.rlim_cur;
}

static bool open_listeners(struct server *server, bool takeover, struct buffer *errors)
{
    const struct config *config = &server->settings->config;
    const struct address_list *lists[] = {
        [LISTENER_PLAIN] = &config->proxy.listen,
        [LISTENER_TLS] = &config->tls.listen,
        [LISTENER_METRICS] = &config->metrics.listen,
    };
    void (*const accepted[])(void *context, int fd, bool is_local) = {
        [LISTENER_PLAIN] = on_plain_client,
        [LISTENER_TLS] = on_tls_client,
        [LISTENER_METRICS] = on_http_client,
    };
    server->phase = PHASE_SERVING;
    for (size_t kind = 0; kind < COUNT_OF(lists); kind++) {
        for (size_t i = 0; i < lists[kind]->count; i++) {
            struct listener *listener = &server->listeners[server->listener_count++];
            listener->loop = &server->loop;
            listener->address = lists[kind]->items[i];
            listener->kind = (enum listener_kind)kind;
            listener->handler = (struct listener_handler){accepted[kind], on_succeeded, server};
            if (!listener_open(listener, (unsigned)config->proxy.unix_socket_mode, takeover, errors))
                return false;
            server->phase = listener->predecessor >= 0 ? PHASE_WAITING : server->phase;
        }
    }
    return true;
}

static void init_shared_state(struct server *server)
{
    struct shared_state *shared = &server->shared;
    shared->workers = memory_array(server->settings->config.proxy.workers, sizeof(struct worker_state *));
    shared->main_loop = &server->loop;
    shared->reload = reload;
    shared->started_us = clock_us();
    (void)snprintf(shared->run_id, sizeof shared->run_id, "%016" PRIx64 "%016" PRIx64 "%08" PRIx32,
                   random_next(), random_next(), (uint32_t)random_next());
    families_install(shared);
}

/* With no way to make its threads the process is of no use, and there is nothing yet to take down gently. */
static void start_workers(struct server *server, size_t files)
{
    const struct config *config = &server->settings->config;
    struct worker_listener listener = {on_topology_wanted, on_drained, server};
    bool started = true;
    while (started && server->shared.worker_count < config->proxy.workers) {
        struct worker *worker = worker_create(server->settings, &server->shared, listener, files);
        started = worker != NULL;
        if (worker)
            server->shared.workers[server->shared.worker_count++] = &worker->state;
    }
    for (size_t i = 0; started && i < server->shared.worker_count; i++)
        started = worker_start(worker_at(server, i));
    if (!started) {
        log_error("cannot start %zu workers; lower workers in [proxy]", config->proxy.workers);
        close_listeners(server);
        _exit(EXIT_FAILURE);
    }
    size_t room = worker_at(server, 0)->files_for_clients;
    if (room < config->proxy.max_clients)
        log_warning("the limit of %zu open files leaves room for %zu clients, fewer than max_clients", files,
                    room);
}

static void serve(struct server *server, size_t files)
{
    const struct config *config = &server->settings->config;
    log_info("respan " RESPAN_VERSION " starts with %zu worker%s, as process %d", config->proxy.workers,
             config->proxy.workers == 1 ? "" : "s", (int)getpid());
    init_shared_state(server);
    http_init(&server->http, &server->shared, find_obstacle);
    start_workers(server, files);
    monitor_start(&server->monitor, &server->loop, config, server->settings->node_tls, &families_rules,
                  on_read_finished);
    password_files_start(&server->password_files, &server->settings->config, &server->monitor,
                         on_password_changed);
    if (server->phase == PHASE_SERVING)
        begin_serving(server);
    ev_run(server->loop.ev, 0);

    password_files_stop(&server->password_files);
    monitor_stop(&server->monitor);
    for (size_t i = 0; i < server->shared.worker_count; i++)
        worker_stop(worker_at(server, i));
    loop_drain(&server->loop);
    for (size_t i = 0; i < server->shared.worker_count; i++)
        worker_destroy(worker_at(server, i));
    monitor_destroy(&server->monitor);
    shared_state_stop_features(&server->shared);
    free(server->shared.workers);
    pool_trim();
    log_info("stopped");
}

bool server_run(struct settings *settings, const struct config_source *source, bool takeover,
                struct buffer *errors)
{
    struct server *server = memory_new(sizeof *server);
    server->settings = settings;
    server->source = source;
    log_configure(settings->config.log.level, settings->config.log.format);
    size_t files = raise_file_limit();
    bool has_loop = loop_init(&server->loop);
    if (!has_loop || !catch_signals(server))
        buffer_printf(errors, "cannot set up the event loop: %s\n", strerror(errno));
    else if (open_listeners(server, takeover, errors))
        serve(server, files);
    close_listeners(server);
    if (has_loop)
        loop_destroy(&server->loop);
    settings_free(settings);
    free(server);
    return errors->length == 0;
}
