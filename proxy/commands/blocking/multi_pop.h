/* BLPOP and BRPOP over keys of several slots.
 *
 * Blocking on every key at once could pop two elements. So the proxy pops without blocking, one key at a time
 * and in order. When all are empty it waits for a watcher: a BLMOVE of a key onto the same end of itself,
 * which takes nothing and returns when the key has an element. A worker's clients share one watcher per user,
 * database and key, and are woken in the order in which they began to wait. */
#pragma once

#include "session/worker_state.h"

handler multi_pop_start;

extern struct feature multi_pop_feature;
