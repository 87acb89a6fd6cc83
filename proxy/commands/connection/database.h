/* SELECT. The nodes say which databases there are and who may use them; the session then changes its lane. */
#pragma once

#include "session/session.h"

handler database_select;

/* Gets a reply to the SELECT: what a node said, or why none could. */
typedef void database_verdict(struct request *request, const struct args *args, struct slice reply);

/* Finds out what a node would answer, and changes nothing. It holds the client's later requests while it
 * asks.
 */
void database_inquire(struct request *request, const struct args *args, database_verdict *then);

/* Whether the SELECT names the session's own. */
bool database_is_current(const struct session *session, const struct args *args);

/* Follows a node's reply to the SELECT, and returns the client's. No other request may be under way. */
struct slice database_follow(struct session *session, const struct args *args, struct slice reply);
