/* BLPOP, LMPOP, BZPOPMIN and their kin, over keys of several slots.
 *
 * Blocking on every key at once could pop two elements. So the proxy pops without blocking, one key at a time
 * and in order. When all are empty it waits for a watcher, which takes nothing. A list's is a BLMOVE of the
 * key onto the same end of itself, which returns when the key has an element. A sorted set has no such
 * command, so its watcher polls with ZCARD. A worker's clients share one watcher per user, database, type and
 * key, and are woken in the order in which they began to wait. */
#pragma once

#include "session/worker_state.h"

handler multi_pop_start;

extern struct feature multi_pop_feature;
