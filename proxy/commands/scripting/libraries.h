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

merger merge_function_delete;
