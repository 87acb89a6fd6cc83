/* MULTI, DISCARD and the queue between them. Commands wait in the proxy until EXEC shows where
 * they must go. */
#pragma once

#include "commands/transaction/footprint.h"

/* Why a command could not be queued. Each outweighs those before it. */
enum spoil {
    SPOIL_NONE,
    SPOIL_BY_PROXY,
    SPOIL_AS_SERVER, /* one server would have refused it too */
};

struct transaction {
    struct buffer queue;   /* the commands, on the wire */
    struct buffer entries; /* one for each */
    struct footprint footprint;
    size_t count;
    int32_t database; /* that the commands so far leave the client in */
    struct charge charge;
    bool names_scripts, names_read_only_scripts;
    enum spoil spoiled;
};

extern struct feature transaction_feature;

/* NULL while the session has none. */
static inline struct transaction *transaction_of(const struct session *session)
{
    return feature_in_session(&transaction_feature, session);
}

handler transaction_multi, transaction_discard, transaction_exec;

void transaction_queue(struct request *request, const struct args *args);

/* A command could not be queued, so EXEC will run none. */
void transaction_spoil(struct session *session, enum spoil spoil);

/* Answers an EXEC that was itself refused. */
void transaction_abort(struct request *request, struct bytes error);

void transaction_free(struct session *session, struct transaction *transaction);
