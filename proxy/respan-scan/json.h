/* JSON strings that hold any bytes. No I/O. */
#pragma once

#include "base/buffer.h"

/* Appends `text` in quotes. UTF-8 stays as it is. Any other byte XX becomes \udcXX, half of a surrogate pair,
 * which no UTF-8 can spell: so no two keys look alike, and Python's "surrogateescape" gives the bytes back.
 * Control characters, and those that turn the direction of text, are escaped, so a terminal can show it. */
void json_string(struct buffer *out, struct bytes text);
