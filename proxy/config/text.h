/* Text as editors save it and people type it: encodings, line ends, blanks and spelling. No I/O. */
#pragma once

#include "base/buffer.h"

/* Appends `saved` without byte-order marks and with LF line ends. UTF-16 and UTF-32 become UTF-8; other bytes
 * pass unchanged. Returns NULL, or a static phrase for the cause with `out` ending where it was found. */
const char *text_decode(struct bytes saved, struct buffer *out);

/* The width in bytes of the blank that `text` starts with, or 0. Pasted no-break spaces count. */
size_t text_blank_width(struct bytes text);

struct bytes text_trim_start(struct bytes text);
struct bytes text_trim(struct bytes text);

/* Compares names without regard to case, and takes a hyphen for an underscore. */
bool text_is_name(struct bytes text, const char *name);

/* The number of typing slips between `text` and `name`, or SIZE_MAX if they are too many
 * for a misspelling. */
size_t text_distance(struct bytes text, const char *name);
