/* Looks up host names on a few threads of its own, so that no event loop waits for a name server. */
#pragma once

#include "base/loop.h"
#include "net/socket.h"

struct lookup;

typedef void lookup_done(void *context, const struct ip_addresses *found);

/* `done` runs once on `loop`, in a later turn. The lookup is gone by then. */
struct lookup *lookup_start(struct loop *loop, const struct address *address, lookup_done *done,
                            void *context);

/* `done` will not run. */
void lookup_cancel(struct lookup *lookup);
