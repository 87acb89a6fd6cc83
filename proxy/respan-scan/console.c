#include "respan-scan/console.h"

#include "base/clock.h"
#include "respan-scan/stop.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define ERASE_LINE "\r\033[K"

enum {
    DEFAULT_COLUMNS = 80,
    LAST_CHANCE_MS = 500, /* after a stop, for a slow reader to take the rest of a page */
    FILE_BATCH_SIZE = 1 << 20,
};

static struct {
    pthread_mutex_t lock;
    char separator;
    bool escapes_keys, shows_progress, keys_to_file;
    bool bar_is_drawn, warned_of_separator;
    int64_t last_chance_us;
    int output_error; /* after one, nothing more is written: the last key may be cut */
} console = {.lock = PTHREAD_MUTEX_INITIALIZER};

void console_open(char separator)
{
    const char *terminal = getenv("TERM");
    struct stat output;
    console.separator = separator;
    console.escapes_keys = isatty(STDOUT_FILENO);
    console.keys_to_file = fstat(STDOUT_FILENO, &output) == 0 && S_ISREG(output.st_mode);
    console.shows_progress = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0);
}

bool console_shows_progress(void)
{
    return console.shows_progress;
}

void console_escape(struct buffer *out, struct bytes text)
{
    static const char plain[] = "\\\n\r\t";
    static const char letters[] = "\\nrt";
    for (size_t i = 0; i < text.length; i++) {
        unsigned char byte = (unsigned char)text.data[i];
        const char *special = byte ? strchr(plain, byte) : NULL;
        if (special)
            buffer_printf(out, "\\%c", letters[special - plain]);
        else if (byte < ' ' || byte > '~')
            buffer_printf(out, "\\x%02x", byte);
        else
            buffer_append(out, (struct bytes){text.data + i, 1});
    }
}

static void erase_bar(void)
{
    if (console.bar_is_drawn)
        (void)fputs(ERASE_LINE, stderr);
    console.bar_is_drawn = false;
}

static bool await_output(void)
{
    while (!stop_is_requested())
        if (stop_wait(STDOUT_FILENO, POLLOUT, US_PER_S) == WAIT_READY)
            return true;
    if (console.last_chance_us == 0)
        console.last_chance_us = clock_us() + LAST_CHANCE_MS * US_PER_MS;
    int64_t left_ms = MAX_OF(console.last_chance_us - clock_us(), 0) / US_PER_MS;
    return poll(&(struct pollfd){.fd = STDOUT_FILENO, .events = POLLOUT}, 1, (int)left_ms) > 0;
}

/* A pipe that polls as writable takes PIPE_BUF bytes whole and at once. So with batches of whole keys up to
 * that size, a stop never hangs on a stalled reader, and leaves no half key for it to act on. */
static size_t batch_size(void)
{
    return console.keys_to_file ? FILE_BATCH_SIZE : PIPE_BUF;
}

static void write_out(struct bytes rest)
{
    while (rest.length > 0 && !console.output_error) {
        if (!await_output()) {
            console.output_error = EINTR;
            break;
        }
        ssize_t written = write(STDOUT_FILENO, rest.data, MIN_OF(rest.length, batch_size()));
        if (written >= 0)
            rest = bytes_skip(rest, (size_t)written);
        else if (errno != EINTR && errno != EAGAIN)
            console.output_error = errno;
    }
}

static void flush_batch(struct buffer *batch)
{
    write_out(buffer_bytes(batch));
    batch->length = 0;
}

int console_write(struct bytes text)
{
    pthread_mutex_lock(&console.lock);
    erase_bar();
    write_out(text);
    int error = console.output_error;
    pthread_mutex_unlock(&console.lock);
    return error;
}

int console_write_keys(const redisReply *keys)
{
    struct buffer batch = {0};
    bool ambiguous = false;
    pthread_mutex_lock(&console.lock);
    if (console.escapes_keys && keys->elements > 0)
        erase_bar();
    for (size_t i = 0; i < keys->elements; i++) {
        struct bytes key = {keys->element[i]->str, keys->element[i]->len};
        if (batch.length + key.length >= batch_size())
            flush_batch(&batch);
        (console.escapes_keys ? console_escape : buffer_append)(&batch, key);
        buffer_append(&batch, (struct bytes){&console.separator, 1});
        ambiguous |= !console.escapes_keys && memchr(key.data, console.separator, key.length);
    }
    flush_batch(&batch);
    int error = console.output_error;
    bool warns = ambiguous && !console.warned_of_separator;
    console.warned_of_separator |= ambiguous;
    pthread_mutex_unlock(&console.lock);

    buffer_free(&batch);
    if (warns)
        console_say(console.separator
                        ? "a key holds a line break, so it spans lines; -0 keeps such keys whole"
                        : "a key holds a NUL byte, so it reads as two");
    return error;
}

void console_say(const char *format, ...)
{
    struct buffer message = {0};
    struct buffer line = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&message, format, arguments);
    va_end(arguments);
    console_escape(&line, buffer_bytes(&message));

    pthread_mutex_lock(&console.lock);
    erase_bar();
    (void)fprintf(stderr, "respan-scan: %.*s\n", (int)line.length, buffer_bytes(&line).data);
    pthread_mutex_unlock(&console.lock);
    buffer_free(&message);
    buffer_free(&line);
}

void console_draw(const struct progress *progress, bool last)
{
    struct winsize window;
    bool sized = ioctl(STDERR_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col > 0;
    struct buffer line = {0};
    bar_format(progress, sized ? window.ws_col : DEFAULT_COLUMNS, &line);

    pthread_mutex_lock(&console.lock);
    (void)fprintf(stderr, ERASE_LINE "%.*s%s", (int)line.length, buffer_bytes(&line).data, last ? "\n" : "");
    console.bar_is_drawn = !last;
    pthread_mutex_unlock(&console.lock);
    buffer_free(&line);
}
