/* Runs one command in the slot of one of its keys, the anchor, on copies of the keys that lie elsewhere.
 *
 *     each source's node:  MEMORY USAGE, and when all are known to fit copy_size, DUMP
 *     the anchor's node:   MULTI, RESTORE each under a temporary name, the command, UNLINK those, EXEC
 *
 * So the server computes the answer, and no other client can read a copy or find one left behind. */
#pragma once

#include "session/session.h"

struct transfer;

/* Runs once, never from within transfer_start, and may free the transfer. The reply is the client's, and is
 * lent. */
typedef void transfer_done(struct request *request, struct slice reply);

enum transfer_kind {
    TRANSFER_COMPUTES, /* the command takes a missing source for an empty one */
    TRANSFER_CLONES,   /* it hands on its one source with the TTL, and does nothing if that is missing */
    TRANSFER_MOVES,    /* it clones, and the caller will remove the source */
};

/* `args` are the words of the request's kept text, and `anchor` is an index among them. Returns NULL, having
 * sent nothing, if the temporary names alone are over the limit. */
struct transfer *transfer_start(struct request *request, const struct args *args, size_t anchor,
                                enum transfer_kind kind, transfer_done *done);

/* Whether the source of a clone had a TTL that has run out by the proxy's clock. */
bool transfer_has_expired(const struct transfer *transfer);

/* The payload of a move's source if that may be a stream, and otherwise nothing. The transfer owns it. */
struct bytes transfer_stream(const struct transfer *transfer);

/* Cancels what is under way. Takes NULL too. */
void transfer_free(struct transfer *transfer);

#define ERROR_COPY_SIZE                                                                             \
    BYTES("-ERR the keys to copy between slots are larger than copy_size in [limits]; nothing was " \
          "changed\r\n")
