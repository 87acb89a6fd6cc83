/* WATCH. A node keeps a watch on one connection, so each watched slot holds a private link until the watch
 * ends. */
#pragma once

#include "session/session.h"

struct watch {
    struct list in_session;
    struct link *link; /* NULL once it is lost or used */
    uint16_t slot;
    bool asking;        /* it was set on the node that is importing the slot */
    struct buffer keys; /* bulk strings */
    size_t key_count;
};

struct watches {
    struct list all;
    size_t count;
    size_t bytes; /* of the commands that set them */
    struct charge charge;
    bool broken; /* a change may have gone unseen, so EXEC must abort */
};

extern struct feature watch_feature;

/* NULL while the session has none. */
static inline struct watches *watches_of(const struct session *session)
{
    return feature_in_session(&watch_feature, session);
}

handler watch_watch, watch_unwatch;

/* Returns NULL if the slot is not watched. */
struct watch *watches_find(const struct session *session, uint16_t slot);

/* After an EXEC on its link, which leaves the link clean. */
void watch_return_link(struct watch *watch);

/* Takes a session that has no watches too. */
void watches_end(struct session *session);
