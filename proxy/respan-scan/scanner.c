#include "respan-scan/scanner.h"

#include "base/clock.h"
#include "respan-scan/console.h"
#include "respan-scan/retry.h"
#include "respan-scan/stop.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#define REDRAW_INTERVAL_US (100 * US_PER_MS)

enum {
    NUMBER_SIZE = 24,
    MAX_SCAN_WORDS = 8,
    WHOLE = 10000, /* progress counts hundredths of a percent */
};

struct part {
    uint64_t cursor; /* moves only once a page's keys are written, so resuming from it skips nothing */
    bool finished;
    atomic_int done, done_first;
};

struct scanner {
    const struct flags *flags;
    SSL_CTX *tls;
    struct part parts[MAX_PARTS];
    size_t part_count;
    atomic_size_t next_part, threads_running;
    _Atomic uint64_t keys;
    int64_t started_us;
    atomic_bool progress_unknown, failed, reader_left;
};

/* The first failure ends the run; later ones are only its echo. */
static bool fail(struct scanner *scanner, const char *what, const char *cause)
{
    if (!stop_is_requested() && !atomic_exchange(&scanner->failed, true))
        console_say("%s: %s", what, cause);
    stop_request();
    return false;
}

static bool read_cursor(const redisReply *reply, uint64_t *out)
{
    return reply->type == REDIS_REPLY_STRING && bytes_to_uint64((struct bytes){reply->str, reply->len}, out);
}

static bool read_page(const redisReply *reply, uint64_t *cursor)
{
    if (reply->type != REDIS_REPLY_ARRAY || reply->elements != 2 ||
        reply->element[1]->type != REDIS_REPLY_ARRAY)
        return false;
    const redisReply *keys = reply->element[1];
    for (size_t i = 0; i < keys->elements; i++)
        if (keys->element[i]->type != REDIS_REPLY_STRING)
            return false;
    return read_cursor(reply->element[0], cursor);
}

static redisReply *request_page(struct connection *connection, uint64_t cursor)
{
    const struct flags *flags = connection->flags;
    char number[NUMBER_SIZE];
    (void)snprintf(number, sizeof number, "%" PRIu64, cursor);
    const char *words[MAX_SCAN_WORDS] = {"SCAN", number, "COUNT", flags->count};
    int count = 4;
    if (flags->match) {
        words[count++] = "MATCH";
        words[count++] = flags->match;
    }
    if (flags->type) {
        words[count++] = "TYPE";
        words[count++] = flags->type;
    }
    return retry_call(connection, count, words);
}

static void write_page(struct scanner *scanner, struct part *part, const redisReply *page)
{
    uint64_t next = 0;
    if (!read_page(page, &next)) {
        fail(scanner, "cannot scan", "the answer is not a page of keys");
        return;
    }
    int error = console_write_keys(page->element[1]);
    if (error == EPIPE) {
        scanner->reader_left = true;
        stop_request();
    } else if (error) {
        fail(scanner, "cannot write the keys", strerror(error));
    } else {
        scanner->keys += page->element[1]->elements;
        part->cursor = next;
        part->finished = next == 0;
    }
}

/* Only the bar depends on this, so nothing is retried. */
static void ask_progress(struct scanner *scanner, struct connection *connection, struct part *part)
{
    char number[NUMBER_SIZE];
    (void)snprintf(number, sizeof number, "%" PRIu64, part->cursor);
    redisReply *reply = connection_call(connection, 4, (const char *[]){"PROXY", "SCAN", "PROGRESS", number});
    if (!reply)
        return;
    double percent = reply->type == REDIS_REPLY_STRING ? strtod(reply->str, NULL) : -1;
    bool known = percent >= 0 && percent <= 100;
    scanner->progress_unknown = !known;
    if (known)
        part->done = (int)(percent * WHOLE / 100);
    freeReplyObject(reply);
}

static void scan_part(struct scanner *scanner, struct connection *connection, struct part *part)
{
    for (int64_t ask_at_us = 0; !part->finished && !stop_is_requested();) {
        if (console_shows_progress() && part->cursor != 0 && clock_us() >= ask_at_us) {
            ask_progress(scanner, connection, part);
            ask_at_us = clock_us() + REDRAW_INTERVAL_US;
            if (part->done_first < 0)
                part->done_first = part->done;
        }
        redisReply *page = request_page(connection, part->cursor);
        if (page) {
            write_page(scanner, part, page);
            freeReplyObject(page);
        } else {
            fail(scanner, "cannot scan", connection->failure);
        }
    }
    if (part->finished)
        part->done = WHOLE;
}

static void *scan_parts(void *context)
{
    struct scanner *scanner = context;
    struct connection connection;
    connection_init(&connection, scanner->flags, scanner->tls);
    for (size_t next; (next = scanner->next_part++) < scanner->part_count;)
        scan_part(scanner, &connection, &scanner->parts[next]);
    connection_close(&connection);
    if (--scanner->threads_running == 0)
        stop_request();
    return NULL;
}

/* The proxy splits into powers of two. With more parts than threads, a thread that is done takes another. */
static bool split(struct scanner *scanner)
{
    size_t count = 2;
    while (count < scanner->flags->parallel)
        count *= 2;
    char number[NUMBER_SIZE];
    (void)snprintf(number, sizeof number, "%zu", count);
    struct connection connection;
    connection_init(&connection, scanner->flags, scanner->tls);
    redisReply *reply = retry_call(&connection, 4, (const char *[]){"PROXY", "SCAN", "SPLIT", number});
    connection_close(&connection);
    if (!reply)
        return fail(scanner, "cannot split the scan for --parallel", connection.failure);

    uint64_t cursors[MAX_PARTS];
    bool valid = reply->type == REDIS_REPLY_ARRAY && reply->elements == count;
    for (size_t i = 0; valid && i < count; i++)
        valid = read_cursor(reply->element[i], &cursors[i]);
    freeReplyObject(reply);
    if (!valid)
        return fail(scanner, "cannot split the scan for --parallel", "the answer is not a list of cursors");
    for (size_t i = 0; i < count; i++)
        scanner->parts[i].cursor = cursors[i];
    scanner->part_count = count;
    return true;
}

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
    size_t wanted = MIN_OF(scanner->flags->parallel, scanner->part_count);
    size_t started = 0;
    scanner->threads_running = wanted;
    for (; started < wanted; started++) {
        int error = pthread_create(&threads[started], NULL, scan_parts, scanner);
        if (error) {
            fail(scanner, "cannot start a thread", strerror(error));
            break;
        }
    }
    while (stop_wait(-1, 0, REDRAW_INTERVAL_US) != WAIT_STOPPED)
        if (console_shows_progress())
            draw(scanner, false);
    while (started > 0)
        pthread_join(threads[--started], NULL);
}

enum scanner_outcome scanner_run(const struct flags *flags, SSL_CTX *tls, struct buffer *resume)
{
    struct scanner scanner = {
        .flags = flags, .tls = tls, .part_count = flags->cursor_count, .started_us = clock_us()};
    for (size_t i = 0; i < flags->cursor_count; i++) {
        scanner.parts[i].cursor = flags->cursors[i];
        scanner.parts[i].done_first = flags->cursors[i] == 0 ? 0 : -1; /* -1: the first answer will tell */
    }
    bool from_the_start = flags->cursor_count == 1 && flags->cursors[0] == 0;
    if (flags->parallel == 1 || !from_the_start || split(&scanner))
        run_threads(&scanner);

    for (size_t i = 0; i < scanner.part_count; i++)
        if (!scanner.parts[i].finished)
            buffer_printf(resume, "%s%" PRIu64, resume->length > 0 ? "," : "", scanner.parts[i].cursor);
    if (resume->length == 0) {
        if (console_shows_progress())
            draw(&scanner, true);
        return SCANNER_COMPLETE;
    }
    if (stop_signal() != 0)
        return SCANNER_INTERRUPTED;
    return scanner.reader_left ? SCANNER_READER_LEFT : SCANNER_FAILED;
}
