/* Who a client is until it signs in: anonymous_user if that is set, and otherwise the default user, provided
 * that it needs no password. A worker's `anonymous` and `admits_anonymous` are kept here. */
#pragma once

#include "session/worker_state.h"

/* Follows the settings. If they name another user, idle clients become that, and the rest are closed. */
void anonymous_configure(struct worker_state *worker);

/* Works out whether such clients are served. One that no longer is, and would go on hearing from the nodes,
 * is closed. */
void anonymous_review(struct worker_state *worker);

/* Tries the password of anonymous_user again. While it is refused, such clients get NOAUTH. */
void anonymous_check(struct worker_state *worker);

/* Call about once a second. */
void anonymous_tidy(struct worker_state *worker);
