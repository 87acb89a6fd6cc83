/* Decides which of a client's commands the viewers see, and when. As on one server, that is once a command
 * has run: only its reply tells whether a node refused it, or a transaction was aborted. One client's
 * commands are shown in its order, and each before its reply leaves. */
#pragma once

#include "session/session.h"

extern struct feature trace_feature;

/* For a request that is about to begin, on a worker that `is_traced`. */
void trace_request(struct request *request, const struct args *args);

/* For a request that `is_traced`, as it is answered. Leaves the worker's scratch space alone. */
void trace_reply(const struct request *request, struct bytes reply);
