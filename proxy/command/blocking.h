/* Blocking commands on one slot. Each waits on a private link, which closes if its client leaves. */
#pragma once

#include "command/session.h"

#define ERROR_UNBLOCKED BYTES("-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n")

handler blocking_run;

/* Whether these words can block at all: XREAD does only with BLOCK. */
bool blocking_applies(const struct command *command, const struct args *args);

/* Reads a timeout in seconds as a server does; 0 is for ever. Returns an error for the client, or NULL. */
const char *blocking_read_seconds(struct bytes word, int64_t *timeout_us);
