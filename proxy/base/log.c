#include "base/log.h"

#include "base/buffer.h"
#include "base/clock.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

enum {
    MESSAGE_SIZE = 1024,
    SITES = 128,
    BURST = 30, /* lines that one call site may write in one window */
    DEBUG_BURST = 1000,
    WINDOW_S = 10,
};

struct site {
    const char *format;
    int64_t window_ends_us;
    unsigned written, dropped;
};

static struct {
    pthread_mutex_t lock;
    _Atomic enum log_level level; /* read without the lock, so that a line that is not wanted costs nothing */
    enum log_format format;
    struct site sites[SITES];
} logger = {.lock = PTHREAD_MUTEX_INITIALIZER, .level = LOG_LEVEL_INFO};

void log_configure(enum log_level level, enum log_format format)
{
    pthread_mutex_lock(&logger.lock);
    logger.level = level;
    logger.format = format;
    pthread_mutex_unlock(&logger.lock);
}

bool log_shows(enum log_level level)
{
    return level >= atomic_load_explicit(&logger.level, memory_order_relaxed);
}

/* Should there ever be more call sites than entries, the last entry serves the rest. */
static struct site *find_site(const char *format)
{
    struct site *site = logger.sites;
    while (site->format && site->format != format && site < logger.sites + SITES - 1)
        site++;
    site->format = format;
    return site;
}

static bool admit(struct site *site, unsigned burst)
{
    int64_t now_us = clock_us();
    if (now_us >= site->window_ends_us) {
        site->window_ends_us = now_us + WINDOW_S * US_PER_S;
        site->written = 0;
    }
    if (site->written >= burst) {
        site->dropped++;
        return false;
    }
    site->written++;
    return true;
}

/* The length of the printable UTF-8 character at `text`, or 0. */
static size_t printable_length(const unsigned char *text)
{
    if (text[0] < 0x80)
        return text[0] >= ' ' && text[0] != 0x7f;
    if (text[0] < 0xc2 || text[0] > 0xf4)
        return 0;
    size_t length = 2 + (text[0] >= 0xe0) + (text[0] >= 0xf0);
    uint32_t point = text[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text[i] & 0x3f);
    }
    static const uint32_t smallest[] = {[2] = 0xa0, [3] = 0x800, [4] = 0x10000};
    bool ends_line = point == 0x2028 || point == 0x2029;
    bool valid = point >= smallest[length] && point <= 0x10ffff && (point < 0xd800 || point > 0xdfff);
    return valid && !ends_line ? length : 0;
}

static void append_escaped(struct buffer *line, const char *text, bool json)
{
    while (*text) {
        size_t length = printable_length((const unsigned char *)text);
        if (length == 0)
            buffer_printf(line, json ? "\\u%04x" : "\\x%02x", (unsigned char)*text);
        else if (json && (*text == '"' || *text == '\\'))
            buffer_printf(line, "\\%c", *text);
        else
            buffer_append(line, (struct bytes){text, length});
        text += MAX_OF(length, 1);
    }
}

void log_escape(struct buffer *line, const char *text)
{
    append_escaped(line, text, false);
}

static void emit(enum log_level level, const char *message, unsigned dropped, bool json)
{
    static const char *const names[] = {"debug", "info", "warning", "error"};
    struct timespec now;
    struct tm utc;
    char time[32];
    clock_gettime(CLOCK_REALTIME, &now);
    (void)strftime(time, sizeof time, "%Y-%m-%dT%H:%M:%S", gmtime_r(&now.tv_sec, &utc));

    struct buffer line = {0};
    buffer_printf(&line, json ? "{\"time\":\"%s.%03ldZ\",\"level\":\"%s\",\"message\":\"" : "%s.%03ldZ %s ",
                  time, now.tv_nsec / 1000000, names[level]);
    append_escaped(&line, message, json);
    if (dropped > 0)
        buffer_printf(&line, " (%u similar lines were left out)", dropped);
    buffer_append(&line, json ? BYTES("\"}\n") : BYTES("\n"));
    (void)fwrite(line.data, 1, line.length, stderr);
    buffer_free(&line);
}

void log_write(enum log_level level, const char *format, ...)
{
    if (!log_shows(level))
        return;
    pthread_mutex_lock(&logger.lock);
    struct site *site = find_site(format);
    if (admit(site, level == LOG_LEVEL_DEBUG ? DEBUG_BURST : BURST)) {
        char message[MESSAGE_SIZE];
        va_list arguments;
        va_start(arguments, format);
        (void)vsnprintf(message, sizeof message, format, arguments);
        va_end(arguments);
        emit(level, message, site->dropped, logger.format == LOG_FORMAT_JSON);
        site->dropped = 0;
    }
    pthread_mutex_unlock(&logger.lock);
}
