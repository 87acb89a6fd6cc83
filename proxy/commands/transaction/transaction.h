/* MULTI, DISCARD and the queue between them. Commands wait in the proxy until EXEC shows where
 * they must go. */
#pragma once

#include "session/session.h"

struct transaction {
    struct buffer queue; /* the commands, on the wire */
    size_t count;
    struct charge charge;
    bool names_scripts, names_read_only_scripts;
    bool spoiled;
};

handler transaction_multi, transaction_discard, transaction_exec;

void transaction_queue(struct request *request, const struct args *args);

/* A command could not be queued, so EXEC will run none. */
void transaction_spoil(struct session *session);

/* Answers an EXEC that was itself refused. */
void transaction_abort(struct request *request, struct bytes error);

/* Takes a session that has none too. */
void transaction_end(struct session *session);

void transaction_free(struct session *session, struct transaction *transaction);

static inline size_t transaction_bytes(const struct session *session)
{
    return session->transaction ? session->transaction->queue.length : 0;
}

/* -1 outside a transaction. */
static inline int64_t transaction_length(const struct session *session)
{
    return session->transaction ? (int64_t)session->transaction->count : -1;
}
