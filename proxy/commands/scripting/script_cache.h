/* The scripts that clients have sent, by hash, for nodes that lack them. Bounded, and safe from any thread.
 * When it is full, scripts that only EVAL brought go first, then those used least lately. */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include "base/table.h"

#include <pthread.h>
#include <stdatomic.h>

enum {
    SCRIPT_HASH_LENGTH = 40,
    SCRIPT_WISHES = 4096,
};

struct script_cache {
    pthread_mutex_t lock;
    struct table table;
    struct list evaluated, loaded;
    size_t bytes;
    atomic_uint_fast64_t removals;     /* rises whenever a script goes */
    atomic_bool wished[SCRIPT_WISHES]; /* shared by hashes, at the cost of a needless SCRIPT LOAD */
    atomic_bool is_too_small;          /* for some script that was loaded */
};

void script_cache_init(struct script_cache *cache);
void script_cache_destroy(struct script_cache *cache);

bool script_cache_could_hold(struct bytes body, size_t limit_bytes);
void script_cache_add(struct script_cache *cache, struct bytes body, bool loaded, size_t limit_bytes);
void script_cache_clear(struct script_cache *cache);

/* Appends the script to `body`, unless that is NULL. */
bool script_cache_find(struct script_cache *cache, struct bytes hash, struct buffer *body);

/* Notes that a client will be asked for a script. Fails if that may be in vain, since it might not be kept.
 */
bool script_cache_wish(struct script_cache *cache, struct bytes hash);
bool script_cache_has_wished(struct script_cache *cache, struct bytes hash);

void script_hash(struct bytes body, char hash[SCRIPT_HASH_LENGTH]);

/* Puts a client's word in lower case. Fails if it cannot be a hash. */
bool script_read_hash(struct bytes word, char hash[SCRIPT_HASH_LENGTH]);
