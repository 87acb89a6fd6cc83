#include "commands/scripting/script_cache.h"

#include "base/memory.h"

#include <ctype.h>
#include <openssl/sha.h>

struct script {
    struct table_entry entry;
    struct list in_order;
    bool loaded;
    char hash[SCRIPT_HASH_LENGTH];
    size_t length;
    char body[];
};

void script_cache_init(struct script_cache *cache)
{
    *cache = (struct script_cache){0};
    pthread_mutex_init(&cache->lock, NULL);
    list_init(&cache->evaluated);
    list_init(&cache->loaded);
}

void script_cache_destroy(struct script_cache *cache)
{
    script_cache_clear(cache);
    pthread_mutex_destroy(&cache->lock);
}

void script_hash(struct bytes body, char hash[SCRIPT_HASH_LENGTH])
{
    static const char digits[] = "0123456789abcdef";
    unsigned char digest[SHA_DIGEST_LENGTH];
    SHA1((const unsigned char *)body.data, body.length, digest);
    for (size_t i = 0; i < sizeof digest; i++) {
        hash[2 * i] = digits[digest[i] >> 4];
        hash[2 * i + 1] = digits[digest[i] & 15];
    }
}

static struct script *find(const struct script_cache *cache, const char hash[SCRIPT_HASH_LENGTH])
{
    return (struct script *)table_find(&cache->table, (struct bytes){hash, SCRIPT_HASH_LENGTH});
}

static void mark_used(struct script_cache *cache, struct script *script)
{
    list_remove(&script->in_order);
    list_append(script->loaded ? &cache->loaded : &cache->evaluated, &script->in_order);
}

static void discard(struct script_cache *cache, struct script *script)
{
    table_remove(&cache->table, &script->entry);
    list_remove(&script->in_order);
    cache->bytes -= sizeof *script + script->length;
    atomic_fetch_add(&cache->removals, 1);
    free(script);
}

static void shrink(struct script_cache *cache, size_t limit_bytes)
{
    struct list *oldest = NULL;
    while (cache->bytes > limit_bytes &&
           ((oldest = list_pop(&cache->evaluated)) || (oldest = list_pop(&cache->loaded))))
        discard(cache, CONTAINER_OF(oldest, struct script, in_order));
}

bool script_cache_could_hold(struct bytes body, size_t limit_bytes)
{
    return sizeof(struct script) + body.length <= limit_bytes;
}

void script_cache_add(struct script_cache *cache, struct bytes body, bool loaded, size_t limit_bytes)
{
    char hash[SCRIPT_HASH_LENGTH];
    if (!script_cache_could_hold(body, limit_bytes)) {
        atomic_store(&cache->is_too_small, true);
        return;
    }
    script_hash(body, hash);
    pthread_mutex_lock(&cache->lock);
    struct script *script = find(cache, hash);
    if (!script) {
        script = memory_new(sizeof *script + body.length);
        memcpy(script->hash, hash, SCRIPT_HASH_LENGTH);
        memcpy(script->body, body.data, body.length);
        script->length = body.length;
        script->entry.key = (struct bytes){script->hash, SCRIPT_HASH_LENGTH};
        table_add(&cache->table, &script->entry);
        cache->bytes += sizeof *script + body.length;
    }
    script->loaded |= loaded;
    mark_used(cache, script);
    shrink(cache, limit_bytes);
    pthread_mutex_unlock(&cache->lock);
}

void script_cache_clear(struct script_cache *cache)
{
    pthread_mutex_lock(&cache->lock);
    shrink(cache, 0);
    pthread_mutex_unlock(&cache->lock);
}

bool script_read_hash(struct bytes word, char hash[SCRIPT_HASH_LENGTH])
{
    for (size_t i = 0; word.length == SCRIPT_HASH_LENGTH && i < word.length; i++)
        hash[i] = (char)tolower((unsigned char)word.data[i]);
    return word.length == SCRIPT_HASH_LENGTH;
}

static atomic_bool *wish_for(struct script_cache *cache, struct bytes hash)
{
    char lower[SCRIPT_HASH_LENGTH];
    if (atomic_load(&cache->is_too_small) || !script_read_hash(hash, lower))
        return NULL;
    return &cache->wished[bytes_hash((struct bytes){lower, sizeof lower}, 0) % SCRIPT_WISHES];
}

bool script_cache_wish(struct script_cache *cache, struct bytes hash)
{
    atomic_bool *wish = wish_for(cache, hash);
    if (wish)
        atomic_store(wish, true);
    return wish != NULL;
}

bool script_cache_has_wished(struct script_cache *cache, struct bytes hash)
{
    atomic_bool *wish = wish_for(cache, hash);
    return wish && atomic_load(wish);
}

bool script_cache_find(struct script_cache *cache, struct bytes hash, struct buffer *body)
{
    char lower[SCRIPT_HASH_LENGTH];
    if (!script_read_hash(hash, lower))
        return false;
    pthread_mutex_lock(&cache->lock);
    struct script *script = find(cache, lower);
    if (script)
        mark_used(cache, script);
    if (script && body)
        buffer_append(body, (struct bytes){script->body, script->length});
    pthread_mutex_unlock(&cache->lock);
    return script != NULL;
}
