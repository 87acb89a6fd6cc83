/* Notices a script that holds up a shared link, and lets the link's other clients hear BUSY as they would
 * from one server. Without this they would wait behind it until they timed out, with their writes in doubt.
 *
 * A node says BUSY only to other connections, so it is asked with a PING on a link of its own. */
#pragma once

#include "base/loop.h"
#include "cluster/call.h"

struct service;

struct busy_lookout {
    struct timer round;
    int64_t script_us; /* when the last script was sent */
    size_t questions;  /* that are under way */
    bool has_seen;     /* a link may be marked as busy */
};

/* For a call that runs a script or a function, before it is sent. */
void busy_look_out(struct service *service, struct call *call);

/* The BUSY error of a node that holds up one of this worker's links, or nothing. */
struct bytes busy_error(const struct service *service);
