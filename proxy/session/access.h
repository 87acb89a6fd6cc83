/* Asks the nodes whether a client may run a command that the proxy answers or takes apart.
 * Each function holds the client's later requests while it asks. */
#pragma once

#include "session/session.h"

#define VERDICT_US US_PER_S /* how long a yes is kept */

/* Whether a node's reply says that the user may not run the command at all. */
bool access_is_refusal(struct bytes reply);

/* Runs `then` if the right is granted, at once if that is known; otherwise answers with
 * the node's refusal. */
void access_require(struct request *request, const struct args *args, const struct right *right,
                    handler *then);

/* Runs `then` in any case; access_is_granted tells which. */
void access_inquire(struct request *request, const struct args *args, const struct right *right,
                    handler *then);

/* Likewise, but a recent refusal is asked about afresh. */
void access_inquire_unless_granted(struct request *request, const struct args *args,
                                   const struct right *right, handler *then);

/* False also if no node has been asked lately. */
bool access_is_granted(const struct session *session, const struct right *right);

/* The refusal that a node gave when one was last asked, however long ago; or nothing. */
struct bytes access_denial(const struct session *session, const struct right *right);

/* For a command whose keys cross slots: a node checks the rights to all of them before it objects to that. */
void access_preflight(struct request *request, const struct args *args, handler *then);
