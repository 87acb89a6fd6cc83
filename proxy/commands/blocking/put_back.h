/* What a blocking pop has taken is either delivered or put back where it was, as its client's user.
 *
 * A reply is delivered once the kernel has it, as for a server. But a client that has stopped sending may
 * have gone, or may only have half-closed. Its reply is delivered only once its kernel has acknowledged it.
 */
#pragma once

#include "commands/blocking/pop_form.h"
#include "session/session.h"

/* One pop, from when it is sent until what it took is delivered or back. */
struct popped;

/* For a request that has its session to itself. The caller owns the result until it passes it to one of the
 * next two, which may be after the session has ended. */
struct popped *put_back_expect(struct session *session, enum pop_kind kind, uint16_t slot);

/* Answers `request`, which is NULL if its client is gone. The reply need not hold an element. A step of a
 * transaction counts as delivered. */
void put_back_unless_delivered(struct popped *popped, struct request *request, struct slice reply);

/* Frees a pop that leaves nothing to put back. An earlier one that waited for it then goes back. */
void put_back_forget(struct popped *popped);

/* Then the client has gone, and a further pop would upset the order of what is on its way back. */
bool put_back_has_begun(const struct session *session);

extern struct feature put_back_feature;

static inline bool put_back_is_pending(const struct session *session)
{
    return feature_in_session(&put_back_feature, session) != NULL;
}

/* If one is pending, call when output has been written, or the session is woken. Returns whether a delivery
 * is in doubt or being undone: then nothing more may be written, and the session will be woken. */
bool put_back_review(struct session *session);
