/* SELECT. The nodes say which databases there are and who may use them; the session then changes its lane. */
#pragma once

#include "session/session.h"

handler database_select;

/* Gets what a node said to the SELECT. If none could judge it, the reply says why, and is the client's last.
 */
typedef void database_verdict(struct request *request, const struct args *args, struct bytes reply);

/* Finds out what a node would answer, and changes nothing. Meanwhile it holds the client's later requests. */
void database_inquire(struct request *request, const struct args *args, database_verdict *then);

/* Runs a SELECT that was inquired about earlier, and found to leave the client in `outcome`. */
void database_select_as_judged(struct request *request, const struct args *args, int32_t outcome);

/* For a SELECT that has failed where one server would have run it. Commands that are on their way behind it
 * are meant for its database, so none of them runs, and the client is closed after its replies. */
void database_give_up(struct session *session);

/* Gives up unless the client is in that database. */
void database_insist_on(struct session *session, int32_t database);

/* Fails if the SELECT names no database that a node could have. */
bool database_read(const struct args *args, int32_t *database);

/* Whether the reply says that there is no such database. */
bool database_is_missing(struct bytes reply);

/* Whether the SELECT names the session's own. */
bool database_is_current(const struct session *session, const struct args *args);
