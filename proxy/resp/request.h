/* Finds where a client's command ends, and its words. Resumable, and linear however the bytes
 * arrive. No I/O. */
#pragma once

#include "base/buffer.h"
#include "resp/frame.h"

struct request_limits {
    size_t arguments, bulk_length, inline_length;
};

/* One client's place in an unfinished command. Zeroed to begin with. */
struct request_framer {
    size_t offset;    /* bytes already understood */
    size_t remaining; /* words still to come */
    size_t wanted;    /* how long the command is at least */
};

/* The last command framed. One serves many clients, so it is valid only until the next call. Zeroed to begin
 * with. */
struct words {
    struct bytes *items;
    size_t count, capacity;
    struct bytes wire; /* the command as an array of bulk strings, which is what a node gets */
    size_t consumed;   /* how many bytes of input it took */
    bool is_inline;    /* then `wire` lies in `rewritten`, not in the input */
    struct buffer rewritten;
    char error[64]; /* for FRAME_INVALID: what follows "Protocol error: " */
};

/* `input` starts at the command's first byte on every call. A whole frame may have no words; skip it. */
enum frame_status request_frame(struct request_framer *framer, struct bytes input,
                                const struct request_limits *limits, struct words *out);

/* Reads the first command of bytes that were framed before. */
void words_parse(struct words *words, struct bytes wire);

void words_free(struct words *words);
