/* Opens one TCP connection: looks the name up afresh, then tries its addresses in turn. */
#pragma once

#include "base/loop.h"
#include "net/address.h"

struct dial;

/* Gets the connected socket, or -1 and a static phrase. */
typedef void dial_done(void *context, int fd, const char *failure);

/* `attempt` picks the address to begin with, so that one that never answers is not always first.
 * `done` runs once, never from within this call. The dial is gone by then. */
struct dial *dial_start(struct loop *loop, const struct address *address, unsigned attempt, dial_done *done,
                        void *context);

/* `done` will not run. */
void dial_cancel(struct dial *dial);
