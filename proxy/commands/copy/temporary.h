/* Names for keys that last for one transaction. No I/O.
 *
 * Each begins with the name of a real key, its anchor, so that a user's key patterns cover it, and lies in
 * the anchor's slot whatever braces that has or lacks. */
#pragma once

#include "base/buffer.h"

enum {
    TEMPORARY_SUFFIX_BYTES = 44
};

/* Appends the anchor and a suffix. The two numbers tell the name from others with that anchor. */
void temporary_name(struct buffer *out, struct bytes anchor, uint64_t high, uint64_t low);

/* Appends the name of the key that a RENAME to `set` touches, and an SMOVE from it watches: see smove.h. */
static inline void temporary_name_set_marker(struct buffer *out, struct bytes set)
{
    temporary_name(out, set, 0, 1);
}
