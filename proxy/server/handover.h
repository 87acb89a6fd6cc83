/* Passes a listening socket from a running respan to its successor, so that an upgrade refuses no connection.
 *
 * Each listener has a hatch: an abstract Unix socket named after its address. A successor connects, and is
 * given the listening socket and the hatch. Once it is serving it says so, and the old process drains. If it
 * dies first, nothing has changed. Each side deals only with its own user or root. */
#pragma once

#include "base/buffer.h"
#include "net/address.h"

enum {
    HANDOVER_PATIENCE_S = 5 /* of a successor with the old process */
};

/* Returns -1 if the name is taken. */
int handover_open_hatch(const struct address *address);

/* The old process: accepts a successor at the hatch and gives it both sockets. Returns the line to
 * it, or -1. */
int handover_give(int hatch, int listening);

/* The successor: returns the line to the old process, or -1. If there is one but it gave nothing, `errors`
 * says why. */
int handover_take(const struct address *address, int *listening, int *hatch, struct buffer *errors);

/* The successor says that it is serving, and closes the line. */
void handover_complete(int line);

/* The old process, when the line is readable: whether the successor said so. */
bool handover_is_complete(int line);
