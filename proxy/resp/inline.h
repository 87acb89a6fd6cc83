/* Inline commands: words on one line, quoted as a server and redis-cli quote them. No I/O. */
#pragma once

#include "base/buffer.h"

/* Appends the line's words as an array of bulk strings. Fails if its quotes do not balance. */
bool inline_rewrite(struct bytes line, struct buffer *out);
