/* Gives a primary that joined or restarted empty the function libraries that the other primaries have.
 *
 * An FCALL that meets "Function not found" is held while the proxy's own user copies the library over. The
 * nodes are the only record, so a change made through another proxy counts too. To keep a deleted library
 * from coming back, nothing is copied to a node whose statistics show that it has removed one since it
 * started. */
#pragma once

#include "session/session.h"

extern struct feature libraries_feature;

/* For FCALL. */
preparer libraries_prepare;

/* The library that has the function, in a reply to FUNCTION LIST WITHCODE. It has no data if there is none.
 */
struct bytes libraries_find_code(struct bytes listing, struct bytes function);

/* Rises whenever this proxy may have changed a node's libraries. */
uint64_t libraries_count_changes(const struct worker_state *worker);

merger merge_function_change, merge_function_delete;
