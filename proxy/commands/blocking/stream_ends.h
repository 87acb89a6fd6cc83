/* To a node, "$" is a stream's end when the command arrives, so an XREAD that had to go again would skip what
 * was added meanwhile. This replaces each "$" by the id of its stream's last entry. */
#pragma once

#include "session/session.h"

/* Runs `then` with the new words, unless a node cannot be asked. A "$" that a node will not tell about stays.
 */
void stream_ends_resolve(struct request *request, const struct args *args, handler *then);
