/* One line per event on stderr, as text or JSON. Safe from any thread.
 * Control bytes are escaped, so no message can forge a line. Each call site is rate-limited.
 * No message may hold a key, a value or a password, and a node's error can quote any of them. */
#pragma once

#include <stdbool.h>

enum log_level {
    LOG_LEVEL_DEBUG,
    LOG_LEVEL_INFO,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_ERROR
};

enum log_format {
    LOG_FORMAT_TEXT,
    LOG_FORMAT_JSON
};

void log_configure(enum log_level level, enum log_format format);

bool log_shows(enum log_level level);

/* Appends `text` as a line of the log would have it. */
struct buffer;
void log_escape(struct buffer *line, const char *text);

/* `format` must be a literal: its address names the call site. */
void log_write(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
