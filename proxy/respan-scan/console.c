#include "respan-scan/console.h"

#include "base/clock.h"
#include "respan-scan/stop.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define ERASE_LINE "\r\033[K"
#define LAST_CHANCE_US (500 * US_PER_MS) /* after a stop, for a slow reader to take the rest of a page */

enum {
    DEFAULT_COLUMNS = 80,
    ANSWER_SIZE = 64,
    FILE_BATCH_SIZE = 1 << 20,
};

static struct {
    pthread_mutex_t lock;
    bool keys_to_terminal, keys_to_file, shows_progress;
    bool bar_is_drawn;
    int64_t last_chance_us;
    int output_error; /* after one, nothing more is written: the last key may be cut */
} console = {.lock = PTHREAD_MUTEX_INITIALIZER};

void console_open(void)
{
    const char *terminal = getenv("TERM");
    struct stat output;
    console.keys_to_terminal = isatty(STDOUT_FILENO);
    console.keys_to_file = fstat(STDOUT_FILENO, &output) == 0 && S_ISREG(output.st_mode);
    console.shows_progress = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0);
}

bool console_is_terminal(void)
{
    return console.keys_to_terminal;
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
    return stop_linger(STDOUT_FILENO, POLLOUT, LAST_CHANCE_US, &console.last_chance_us);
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

int console_write(struct bytes text)
{
    return console_write_lines(text, &text.length, 1);
}

int console_write_lines(struct bytes text, const size_t *ends, size_t count)
{
    pthread_mutex_lock(&console.lock);
    if (console.keys_to_terminal && text.length > 0)
        erase_bar();
    for (size_t i = 0, start = 0; i < count; i++) {
        if (i + 1 < count && ends[i + 1] - start <= batch_size())
            continue;
        write_out((struct bytes){text.data + start, ends[i] - start});
        start = ends[i];
    }
    int error = console.output_error;
    pthread_mutex_unlock(&console.lock);
    return error;
}

bool console_reader_has_left(void)
{
    pthread_mutex_lock(&console.lock);
    bool has_left = console.output_error == EPIPE;
    pthread_mutex_unlock(&console.lock);
    return has_left;
}

/* Stdin may be open only for reading, as after `< /dev/tty`. */
static void show_to_typist(struct bytes text)
{
    char path[PATH_MAX];
    if (dprintf(STDIN_FILENO, "%.*s", (int)text.length, text.data) >= 0 ||
        ttyname_r(STDIN_FILENO, path, sizeof path) != 0)
        return;
    int terminal = open(path, O_WRONLY | O_NOCTTY | O_CLOEXEC);
    if (terminal < 0)
        return;
    (void)dprintf(terminal, "%.*s", (int)text.length, text.data);
    close(terminal);
}

bool console_confirm(struct bytes question)
{
    char answer[ANSWER_SIZE];
    pthread_mutex_lock(&console.lock); /* so that the bar stays away */
    erase_bar();
    (void)dprintf(STDERR_FILENO, "%.*s", (int)question.length, question.data);
    if (!isatty(STDERR_FILENO))
        show_to_typist(question);
    enum wait_result result = stop_wait(STDIN_FILENO, POLLIN, INT64_MAX / 2);
    ssize_t length = result == WAIT_READY ? read(STDIN_FILENO, answer, sizeof answer) : 0;
    struct bytes line = {answer, (size_t)MAX_OF(length, 0)};
    if (!bytes_contain(line, "\n"))
        (void)fputc('\n', stderr);
    pthread_mutex_unlock(&console.lock);
    return bytes_is(line, "y\n") || bytes_is(line, "yes\n");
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
