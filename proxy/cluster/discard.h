/* Passes over one reply of any size and depth without keeping it, so that its link can go on. No I/O. */
#pragma once

#include "resp/frame.h"

/* Begin with one value. */
struct discard {
    uint64_t values; /* still to begin */
    uint64_t bytes;  /* left of the current string */
    bool is_in_line; /* the current value is one line, whose start has been passed */
    bool met_error;  /* one of its values was an error of one line */
};

static inline bool discard_is_done(const struct discard *discard)
{
    return discard->values == 0 && discard->bytes == 0;
}

/* Moves `input` past what belongs to the reply. An unfinished header stays, and must be offered again. */
enum frame_status discard_pass(struct discard *discard, struct bytes *input);
