/* Tries the passwords of signed-in clients again. A node lets a disabled user's open connections be, and
 * links outlive clients, so nothing else would end their access. */
#pragma once

#include "session/identity.h"

/* Does nothing while the last is under way. `done` may run more than once, and not every answer is a node's.
 */
void sign_in_check_start(struct identity *identity,
                         void (*done)(struct password_check *check, const struct answer *answer));

/* Takes one that is not under way too. */
void sign_in_check_cancel(struct identity *identity);

/* For each identity in use. The clients of one that is refused are closed. */
void sign_in_check_all(struct worker_state *worker);
