/* What a blocking pop has taken is either delivered or put back where it was, as its client's user.
 *
 * A reply is delivered once the kernel has it, as for a server. But a client that has stopped sending may
 * have gone, or may only have half-closed. Its reply is delivered only once its kernel has acknowledged it.
 */
#pragma once

#include "session/session.h"

enum pop_kind {
    POP_NONE, /* it takes nothing away, or moves it to another key */
    POP_LEFT,
    POP_RIGHT,
    POP_SCORED,
};

/* Answers a request that has its session to itself. The reply need not hold an element. */
void put_back_unless_delivered(struct request *request, enum pop_kind kind, struct slice reply);

/* For a reply whose client is gone. */
void put_back(struct identity *identity, enum pop_kind kind, struct slice reply);

extern struct feature put_back_feature;

static inline bool put_back_is_pending(const struct session *session)
{
    return feature_in_session(&put_back_feature, session) != NULL;
}

/* If one is pending, call when output has been written, or the session is woken. Returns whether a delivery
 * is in doubt or being undone: then nothing more may be written, and the session will be woken. */
bool put_back_review(struct session *session);
