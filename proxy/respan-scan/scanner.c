#include "respan-scan/scanner.h"

#include "base/clock.h"
#include "base/memory.h"
#include "resp/value.h"
#include "respan-scan/console.h"
#include "respan-scan/fetch.h"
#include "respan-scan/page.h"
#include "respan-scan/rate.h"
#include "respan-scan/retry.h"
#include "respan-scan/stop.h"
#include "respan-scan/unique.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define REDRAW_INTERVAL_US (100 * US_PER_MS)

enum {
    WHOLE = 10000,               /* progress counts hundredths of a percent */
    MAX_BATCH_BYTES = 256 << 10, /* of keys; one key may be larger */
};

struct part {
    uint64_t
        rest; /* see part.h. It moves only once the job has dealt with a page, so resuming skips nothing */
    bool finished;
    atomic_int done, done_first;
};

struct scanner {
    const struct flags *flags;
    SSL_CTX *tls;
    struct job *job;
    struct shards *shards;
    struct unique *unique; /* or NULL */
    struct rate rate;
    bool resumes, has_begun, has_map, follows_map;

    struct part parts[MAX_PARTS];
    size_t part_count, thread_count;
    atomic_size_t next_part, threads_running;
    int threads_ended_fd;
    _Atomic uint64_t keys;
    int64_t started_us;
    atomic_bool progress_unknown, may_repeat, failed;
};

/* The first failure ends the run; later ones are only its echo. */
static bool fail(struct scanner *scanner, const char *what, const char *cause)
{
    if (!stop_is_requested() && !atomic_exchange(&scanner->failed, true))
        console_say("%s: %s", what, cause);
    stop_request();
    return false;
}

/* One thread's work */

static bool deliver_batch(struct scanner *scanner, struct fetch *fetch)
{
    size_t found = fetch->count;
    int64_t now_us = clock_us();
    int64_t wait_us = rate_book(&scanner->rate, found, now_us) - now_us;
    if (wait_us > 0 && stop_wait(-1, 0, wait_us) == WAIT_STOPPED)
        return false;
    if (!fetch_records(fetch))
        return fail(scanner, "cannot examine the keys", fetch->connection->failure);
    bool has_room = !scanner->unique || unique_filter(scanner->unique, fetch->records, &fetch->count);

    struct batch batch = {fetch->records, fetch->count, fetch->connection, scanner->shards};
    if (batch.count > 0 && !scanner->job->take(scanner->job, &batch)) {
        stop_request();
        return false;
    }
    scanner->keys += found;
    return has_room || fail(scanner, "--unique cannot remember more keys",
                            "raise --unique-memory, which takes 21 bytes a key, or go on without --unique");
}

static bool deliver_page(struct scanner *scanner, struct fetch *fetch, const struct key_page *page)
{
    size_t most = rate_step(&scanner->rate, scanner->thread_count, FETCH_MAX_KEYS);
    for (struct bytes rest = buffer_bytes(&page->keys); rest.length > 0;) {
        size_t bytes = 0;
        for (fetch->count = 0; rest.length > 0 && fetch->count < most && bytes < MAX_BATCH_BYTES;) {
            struct bytes key = resp_next(&rest).text;
            fetch->records[fetch->count++] = (struct record){.key = key};
            bytes += key.length;
        }
        if (!deliver_batch(scanner, fetch))
            return false;
    }
    return true;
}

static void advance(struct part *part, uint64_t rest)
{
    part->rest = rest;
    part->finished = rest == 0;
}

static bool skip_unreachable(struct scanner *scanner, struct part *part)
{
    unsigned first = 0;
    unsigned end = 0;
    unsigned reachable =
        part_slots(part->rest, &first, &end) ? shards_skip(scanner->shards, first, end) : first;
    if (reachable > first)
        advance(part, part_from_slot(part->rest, reachable));
    return reachable > first;
}

static void scan_page(struct scanner *scanner, struct fetch *fetch, struct part *part)
{
    struct key_page page = {0};
    if (!page_request(fetch->connection, scanner->shards, part->rest, &page))
        fail(scanner, "cannot scan", fetch->connection->failure);
    else if (deliver_page(scanner, fetch, &page))
        advance(part, page.rest);
    if (page.may_repeat)
        scanner->may_repeat = true;
    buffer_free(&page.keys);
}

static void ask_progress(struct scanner *scanner, struct connection *connection, struct part *part)
{
    double share = page_progress(connection, part->rest);
    if (connection->reader)
        scanner->progress_unknown = share < 0;
    if (share >= 0)
        part->done = (int)(share * WHOLE);
    if (part->done_first < 0)
        part->done_first = part->done;
}

static void scan_part(struct scanner *scanner, struct fetch *fetch, struct part *part)
{
    for (int64_t ask_at_us = 0; !part->finished && !stop_is_requested();) {
        if (scanner->follows_map)
            shards_refresh(scanner->shards, fetch->connection);
        if (skip_unreachable(scanner, part))
            continue;
        if (console_shows_progress() && part->rest != 0 && clock_us() >= ask_at_us) {
            ask_progress(scanner, fetch->connection, part);
            ask_at_us = clock_us() + REDRAW_INTERVAL_US;
        }
        scan_page(scanner, fetch, part);
    }
    if (part->finished)
        part->done = WHOLE;
}

static void *scan_parts(void *context)
{
    struct scanner *scanner = context;
    struct connection connection;
    connection_init(&connection, scanner->flags, scanner->tls);
    struct fetch *fetch = memory_new(sizeof *fetch);
    fetch->connection = &connection;
    fetch->shards = scanner->shards;
    fetch->fields = scanner->job->fields;
    for (size_t next; (next = scanner->next_part++) < scanner->part_count;)
        scan_part(scanner, fetch, &scanner->parts[next]);
    free(fetch);
    connection_close(&connection);
    if (--scanner->threads_running == 0)
        (void)eventfd_write(scanner->threads_ended_fd, 1);
    return NULL;
}

/* Beginning */

static void set_parts(struct scanner *scanner, const uint64_t *parts, size_t count, bool are_fresh)
{
    scanner->part_count = count;
    for (size_t i = 0; i < count; i++) {
        scanner->parts[i].rest = parts[i];
        scanner->parts[i].done_first =
            are_fresh || parts[i] == 0 ? 0 : -1; /* -1: the first answer will tell */
    }
}

static bool are_ranges(const uint64_t *parts, size_t count)
{
    for (unsigned i = 0, first, end; i < count; i++)
        if (!part_slots(parts[i], &first, &end))
            return false;
    return true;
}

/* Only a range of slots can be scanned in parallel, or pass over a node. With more parts than threads, a
 * thread that is done takes another. */
static bool split(struct scanner *scanner)
{
    const struct flags *flags = scanner->flags;
    if (flags->skips_unreachable ? are_ranges(flags->cursors, flags->cursor_count)
                                 : flags->parallel == 1 || scanner->resumes)
        return true;
    if (connection_server_kind() != SERVER_PROXY)
        return fail(scanner, "cannot split the scan for --parallel or --skip-unreachable",
                    "the server is not respan");
    if (scanner->resumes)
        console_say("this cursor cannot pass over a node, so the scan begins again");
    scanner->resumes = false;

    uint64_t parts[MAX_PARTS];
    set_parts(scanner, parts, part_split(flags->parallel, bytes_of(flags->match ? flags->match : "*"), parts),
              true);
    return true;
}

static bool accept_server(struct scanner *scanner)
{
    char server[ADDRESS_TEXT_SIZE];
    enum server_kind kind = connection_server_kind();
    if (kind == SERVER_CLUSTER_NODE)
        console_say("warning: %s is one node of a cluster, and has only its own keys; give the address of "
                    "respan to reach them all",
                    address_format(&scanner->flags->server, server));
    return !scanner->flags->unlink || kind == SERVER_PROXY || kind == SERVER_STANDALONE ||
           fail(scanner, "cannot unlink", "the server is neither respan nor a standalone server");
}

static bool begin(struct scanner *scanner, struct connection *connection)
{
    if (!retry_pipeline(connection, &(struct pipeline){0}))
        return fail(scanner, "cannot scan", connection->failure);
    if (!accept_server(scanner) || !split(scanner))
        return false;
    if (connection_server_kind() != SERVER_PROXY)
        return true;
    const char *trouble = "cannot tell which node has which slots";
    bool needs_map = scanner->flags->skips_unreachable || scanner->job->fields & RECORD_NODE;
    scanner->has_map = shards_read(scanner->shards, connection, needs_map);
    scanner->follows_map = needs_map && scanner->has_map;
    if (scanner->has_map || !needs_map || stop_is_requested())
        return true;
    if (scanner->flags->skips_unreachable || connection->failure_kind != FAILURE_LASTING)
        return fail(scanner, trouble, connection->failure);
    console_say("warning: %s: %s", trouble, connection->failure);
    return true;
}

/* Running */

static void draw(struct scanner *scanner, bool last)
{
    struct progress progress = {.keys = scanner->keys, .elapsed_us = clock_us() - scanner->started_us};
    double whole = (double)scanner->part_count * WHOLE;
    for (size_t i = 0; i < scanner->part_count; i++) {
        int done_first = scanner->parts[i].done_first;
        progress.done += scanner->parts[i].done / whole;
        progress.done_first += MAX_OF(done_first, 0) / whole;
    }
    if (last)
        progress.done = 1;
    else if (scanner->progress_unknown)
        progress.done = -1;
    console_draw(&progress, last);
}

static void run_threads(struct scanner *scanner)
{
    pthread_t threads[MAX_PARTS];
    size_t wanted = rate_threads(&scanner->rate, MIN_OF(scanner->flags->parallel, scanner->part_count));
    size_t started = 0;
    scanner->threads_running = scanner->thread_count = wanted;
    scanner->threads_ended_fd = eventfd(0, EFD_CLOEXEC);
    int error = scanner->threads_ended_fd < 0 ? errno : 0;
    while (started < wanted && error == 0) {
        error = pthread_create(&threads[started], NULL, scan_parts, scanner);
        started += error == 0;
    }
    if (error)
        fail(scanner, "cannot start a thread", strerror(error));
    while (stop_wait(scanner->threads_ended_fd, POLLIN, REDRAW_INTERVAL_US) == WAIT_TIMED_OUT)
        if (console_shows_progress())
            draw(scanner, false);
    while (started > 0)
        pthread_join(threads[--started], NULL);
    if (scanner->threads_ended_fd >= 0)
        close(scanner->threads_ended_fd);
}

/* Ending */

/* Returns how many parts are left to scan. Beside slots that were left out, the parts that are under way go
 * back to the start of their slot, so that all fit. */
static size_t collect_rest(struct scanner *scanner, uint64_t rest[MAX_PARTS])
{
    size_t count = 0;
    for (size_t i = 0; i < scanner->part_count; i++)
        if (!scanner->parts[i].finished)
            rest[count++] = scanner->parts[i].rest;
    struct slot_set slots = {0};
    shards_tell_left_out(scanner->shards, &slots);
    if (slot_set_is_empty(&slots))
        return count;
    for (unsigned i = 0, first, end; i < count && part_slots(rest[i], &first, &end); i++)
        while (first < end)
            slot_set_add(&slots, first++);
    return part_cover(&slots, rest);
}

/* A key that comes twice is unlinked only once. */
static bool repeats_matter(const struct flags *flags)
{
    return !flags->unique && !(flags->unlink && !flags->dry_run);
}

static bool cluster_has_changed(struct scanner *scanner, struct connection *connection)
{
    if (scanner->has_map && !stop_is_requested())
        shards_read(scanner->shards, connection, false);
    return scanner->may_repeat || shards_have_changed(scanner->shards);
}

static enum scanner_outcome conclude(struct scanner *scanner, struct connection *connection,
                                     struct buffer *resume)
{
    uint64_t rest[MAX_PARTS];
    size_t rest_count = collect_rest(scanner, rest);
    if (rest_count == 0 && console_shows_progress())
        draw(scanner, true);
    struct run_summary summary = {
        .has_begun = scanner->has_begun,
        .complete = rest_count == 0,
        .resumed = scanner->resumes,
        .cluster_changed = cluster_has_changed(scanner, connection),
        .elapsed_us = clock_us() - scanner->started_us,
    };
    summary.may_repeat = summary.cluster_changed && repeats_matter(scanner->flags);
    bool reader_left = console_reader_has_left();
    if (summary.may_repeat && !reader_left)
        console_say("the cluster changed during the scan, so keys may repeat; --unique leaves repeats out");
    stop_withdraw();
    bool is_finished = scanner->job->finish(scanner->job, &summary);
    if (summary.complete && is_finished)
        return SCANNER_COMPLETE;
    if (stop_signal() == 0 && reader_left)
        return SCANNER_READER_LEFT;

    bool is_at_start = rest_count == 1 && rest[0] == 0;
    for (size_t i = 0; i < rest_count && (stop_signal() != 0 || !is_at_start); i++)
        buffer_printf(resume, "%s%" PRIu64, i > 0 ? "," : "", rest[i]);
    return stop_signal() != 0 ? SCANNER_INTERRUPTED : SCANNER_FAILED;
}

enum scanner_outcome scanner_run(const struct flags *flags, SSL_CTX *tls, struct job *job,
                                 struct buffer *resume)
{
    struct scanner scanner = {
        .flags = flags,
        .tls = tls,
        .job = job,
        .shards = shards_create(flags),
        .unique = flags->unique ? unique_create(flags->unique_memory) : NULL,
        .rate = {flags->rate, clock_us()},
        .resumes = flags_resume(flags),
        .started_us = clock_us(),
    };
    set_parts(&scanner, flags->cursors, flags->cursor_count, false);
    struct connection connection;
    connection_init(&connection, flags, tls);
    scanner.has_begun = begin(&scanner, &connection);
    connection_close(&connection);
    if (scanner.has_begun)
        run_threads(&scanner);

    enum scanner_outcome outcome = conclude(&scanner, &connection, resume);
    connection_close(&connection);
    unique_destroy(scanner.unique);
    shards_destroy(scanner.shards);
    return outcome;
}
