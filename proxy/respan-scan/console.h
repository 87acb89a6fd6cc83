/* All output: keys on stdout, and messages and the progress bar on stderr. Safe from any thread. */
#pragma once

#include "respan-scan/bar.h"

#include <hiredis/hiredis.h>

/* `separator` ends each key. */
void console_open(char separator);

/* Whether stderr is a terminal that can redraw a line. */
bool console_shows_progress(void);

/* Writes an array of strings, escaped if stdout is a terminal. Returns 0 once all are out, or else an errno,
 * which is EINTR if a stop was requested while stdout took nothing. */
int console_write_keys(const redisReply *keys);

/* Writes `text` to stdout as it is, and returns the same. It still writes after a stop. */
int console_write(struct bytes text);

/* Appends `text` with a backslash and every byte outside printable ASCII escaped, as in \n or \x1b. */
void console_escape(struct buffer *out, struct bytes text);

/* One line, with the program's name in front and control bytes escaped. */
void console_say(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Replaces the bar. A `last` one stays on the screen. */
void console_draw(const struct progress *progress, bool last);
