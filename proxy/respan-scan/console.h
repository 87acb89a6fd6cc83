/* All output: keys on stdout, and messages and the progress bar on stderr. Safe from any thread. */
#pragma once

#include "respan-scan/bar.h"

void console_open(void);

/* Whether stdout is a terminal. */
bool console_is_terminal(void);

/* Whether stderr is a terminal that can redraw a line. */
bool console_shows_progress(void);

/* Writes `text` to stdout as it is. Returns 0 once all is out, or else an errno, which is EINTR if a stop was
 * requested while stdout took nothing. */
int console_write(struct bytes text);

/* The same, for lines that end at the offsets `ends`. A stop cuts none of up to PIPE_BUF bytes. */
int console_write_lines(struct bytes text, const size_t *ends, size_t count);

/* Whether a write has failed because the reader of the pipe left. */
bool console_reader_has_left(void);

/* Shows the question as it is, and reads a line from stdin, a terminal. Only "y" and "yes" agree. */
bool console_confirm(struct bytes question);

/* Appends `text` with a backslash and every byte outside printable ASCII escaped, as in \n or \x1b. */
void console_escape(struct buffer *out, struct bytes text);

/* One line, with the program's name in front and control bytes escaped. */
void console_say(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Replaces the bar. A `last` one stays on the screen. */
void console_draw(const struct progress *progress, bool last);
