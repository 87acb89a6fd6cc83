/* Blocking commands on one slot. Each waits on a private link.
 *
 * Only the node knows whether the command is blocked, or has already taken an element. So a wait is ended by
 * asking the node to end it, also when the client has left, and never by just closing the link. */
#pragma once

#include "session/session.h"

handler blocking_run;

/* Reads a timeout in seconds as a server does; 0 is for ever. Returns an error for the client, or NULL. */
const char *blocking_read_seconds(struct bytes word, int64_t *timeout_us);
