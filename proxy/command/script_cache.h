/* The scripts that clients have sent, by hash, for nodes that lack them. Bounded, and safe from any thread.
 * When it is full, scripts that only EVAL brought go first, then those used least lately. */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include "base/table.h"

#include <pthread.h>
#include <stdatomic.h>

struct script_cache {
    pthread_mutex_t lock;
    struct table table;
    struct list evaluated, loaded;
    size_t bytes;
    atomic_uint_fast64_t removals; /* rises whenever a script goes */
};

void script_cache_init(struct script_cache *cache);
void script_cache_destroy(struct script_cache *cache);

void script_cache_add(struct script_cache *cache, struct bytes body, bool loaded, size_t limit_bytes);
void script_cache_remove(struct script_cache *cache, struct bytes body);
void script_cache_clear(struct script_cache *cache);

/* Appends the script to `body`, unless that is NULL. */
bool script_cache_find(struct script_cache *cache, struct bytes hash, struct buffer *body);
