/* The glob of MATCH, as a server reads it, and what it tells about the slots of its keys. No I/O. */
#pragma once

#include "base/buffer.h"

enum {
    NO_ONE_SLOT = -1,
    PATTERN_MAX_PORTABLE_LENGTH = 1000,
};

/* Takes at most the product of the two lengths in steps. */
bool pattern_matches(struct bytes pattern, struct bytes key);

/* Whether every server reads the pattern as pattern_matches does, and it is short enough to be cheap.
 * Servers compare ranges as `char`, whose sign depends on the processor; some give up on very many stars. */
bool pattern_is_portable(struct bytes pattern);

/* The slot of every key that can match, or NO_ONE_SLOT. */
int pattern_slot(struct bytes pattern);

/* Appends what every matching key begins with. Returns whether that is the only key that matches. */
bool pattern_prefix(struct bytes pattern, struct buffer *prefix);
