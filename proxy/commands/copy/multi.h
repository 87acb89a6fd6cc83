/* The transactions that this family sends on a client's behalf, and their replies. */
#pragma once

#include "session/session.h"

/* Without it, a node would run their commands one by one. */
extern const struct right right_to_multi;

/* A call on the session's lane: MULTI, the `count` commands, and EXEC. */
struct call *multi_call(struct session *session, uint16_t slot, struct bytes commands, size_t count,
                        call_done *done, void *context);

/* Gives the replies to the commands if they ran, and otherwise an error for the client, or nothing if a watch
 * has failed. Both lie in the answer. */
bool multi_read(const struct call *call, const struct answer *answer, struct bytes *out);

/* Takes the result that stands for the client's command. If that is an error, one server gives it too. */
void multi_note_result(struct request *request, struct bytes result);

/* Adds its context to an error that may concern a command which the client did not send. The result may lie
 * in the worker's scratch buffer. */
struct bytes multi_explain(struct session *session, struct bytes error);
