/* A fence is a command that follows a call, and whose reply holds a token that no client can guess. All that
 * comes before the token belongs to the call, whatever it looks like. No I/O. */
#pragma once

#include "base/bytes.h"

enum {
    FENCE_SIZE = 64 /* of its command, at most */
};

enum fence_kind {
    FENCE_NONE,
    FENCE_ECHO,    /* a node may refuse it, for want of the right or because it is busy */
    FENCE_UNKNOWN, /* an unknown command, which a node always quotes, but counts as an error */
    FENCE_CHECKED, /* the replies up to it have been checked; its own is one more to pass over */
};

struct fence {
    uint64_t token;
    enum fence_kind kind;
};

static inline bool fence_is_awaited(struct fence fence)
{
    return fence.kind == FENCE_ECHO || fence.kind == FENCE_UNKNOWN;
}

/* Returns the command, which lies in `out`. */
struct bytes fence_command(struct fence fence, char out[FENCE_SIZE]);

/* Returns the fence's reply within `input`, or nothing if it is not all there. `*searched` is 0 at first, and
 * keeps the search linear while `input` grows. */
struct bytes fence_find(struct fence fence, struct bytes input, size_t *searched);

/* Moves `wire` past `count` whole replies, and past any expected pushes that stand before or after them. */
bool fence_skip_replies(struct bytes *wire, size_t count, bool has_pushes);

/* Whether `wire` is exactly `count` replies, with pushes between them only if they are expected. */
bool fence_encloses(struct bytes wire, size_t count, bool has_pushes);

/* Whether `wire` begins as a node's refusal of a command does, or ends before that shows. */
bool fence_may_be_refused(struct bytes wire);

/* Whether the replies in `wire` hold an error, at any depth, and so perhaps lines that imitate replies. A
 * script can write any error, a node's own refusals included. */
bool fence_suspects(struct bytes wire);

/* Makes `count` replies of `wire` by turning the line ends inside errors into spaces, in place, as newer
 * servers do themselves. Fails if it is not clear where those errors end. */
bool fence_mend(char *wire, size_t length, size_t count, bool has_pushes);
