/* A client's connection: reads its commands, holds it back when it outruns the nodes, and closes it. */
#pragma once

#include "session/session.h"

#define ERROR_MAX_CLIENTS BYTES("-ERR max number of clients reached\r\n")

struct worker;

/* A connection that has been accepted. */
struct arrival {
    int fd;
    uint64_t id;
    bool tls, is_local;
};

/* Whether one more would be served just now. */
bool client_has_room(const struct worker *worker);

/* Takes the descriptor. Past max_clients the client is told so, and closed. */
void client_open(struct worker *worker, struct arrival arrival);

/* Closes a session of any worker now, on that worker's thread. `last_words` may be empty. */
void client_close(struct session *session, struct bytes last_words);

/* Looks at one again after time has passed: it may have been idle for too long, or the worker may be
 * draining. */
void client_review(struct session *session);
