/* SELECT. The nodes say which databases there are and who may use them; the session then changes its lane. */
#pragma once

#include "session/session.h"

handler database_select;

/* Gets what a node said to the SELECT, or why none could. The answer need not have a link. */
typedef void database_verdict(struct request *request, const struct args *args, const struct answer *answer);

/* Finds out what a node would answer, and changes nothing. Meanwhile it holds the client's later requests. */
void database_inquire(struct request *request, const struct args *args, database_verdict *then);

/* Runs a SELECT that was inquired about earlier, and found to leave the client in `outcome`. */
void database_select_as_judged(struct request *request, const struct args *args, int32_t outcome);

/* Fails if the SELECT names no database that a node could have. */
bool database_read(const struct args *args, int32_t *database);

/* Whether it names the session's own. */
bool database_is_current(const struct session *session, const struct args *args);
