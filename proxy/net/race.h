/* Connects to whichever of several addresses works. Each gets a head start on the next, so one that drops
 * packets costs a moment and not a timeout. */
#pragma once

#include "net/dial.h"

enum {
    RACE_MAX_ADDRESSES = 4
};

struct race;

/* Takes `fd`, which is connected to `address`. If it is -1, `failure` says why the first address failed. */
typedef void race_done(void *context, int fd, const struct address *address, const char *failure);

/* As dial_start, for at least one address. `done` runs once, in a later turn, unless the race is cancelled.
 */
struct race *race_start(struct loop *loop, const struct address *addresses, size_t count, unsigned attempt,
                        race_done *done, void *context);
void race_cancel(struct race *race);
