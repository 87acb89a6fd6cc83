/* Finds where a RESP2 or RESP3 reply ends. Resumable, and linear however the bytes arrive. No I/O. */
#pragma once

#include "resp/frame.h"

enum {
    REPLY_MAX_NESTING = 65536,
    REPLY_TRACKED_DEPTH = 1024,
};

/* Zeroed to begin with. It zeroes what it needs to after each whole reply. */
struct reply_framer {
    size_t offset;   /* bytes already understood */
    size_t searched; /* bytes of an unfinished line that hold no line end */
    size_t wanted;   /* inside a string: how long the reply is at least */
    size_t depth;
    size_t folded; /* aggregates beyond the tracked depth: each is a level, but shares the last entry */
    uint32_t remaining[REPLY_TRACKED_DEPTH]; /* elements still to come in each open aggregate */
};

/* As good as zeroing it, which its stack makes costly. */
static inline void reply_framer_reset(struct reply_framer *framer)
{
    framer->offset = framer->searched = framer->wanted = framer->depth = framer->folded = 0;
}

/* `input` starts at the reply's first byte on every call. `*length` is set for FRAME_WHOLE. */
enum frame_status reply_frame(struct reply_framer *framer, struct bytes input, size_t max_nesting,
                              size_t *length);
