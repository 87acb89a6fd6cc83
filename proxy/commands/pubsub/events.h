/* Tells keyspace events from messages that were published to a channel of the same name. No I/O.
 *
 * An event is heard only on the node where it happens, and a message on every node; yet they look alike. So
 * the proxy notes each such message that it publishes, and for a while takes its like only from the owner of
 * the key that it names, which is also where a real event would come from. */
#pragma once

#include "session/session.h"

extern struct feature events_feature;

bool events_use_channel(struct bytes channel);

/* Whether the pattern can match such a channel. */
bool events_fit_pattern(struct bytes pattern);

/* For PUBLISH. */
preparer events_prepare;

/* Of a message on such a channel: whether the copy that `node` sent is one for the client. */
bool events_take_from(const struct worker_state *worker, const struct node *node, struct bytes channel,
                      struct bytes message);
