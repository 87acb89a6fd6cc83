#include "base/pool.h"

#include "base/bytes.h"
#include "base/memory.h"

enum {
    CACHE_BYTES = 64 << 20,
    SURPLUS_BYTES = 16 << 20,
};

_Thread_local struct pool pool;

static void push(struct spare **spares, void *memory)
{
    ((struct spare *)memory)->next = *spares;
    *spares = memory;
}

struct slab *pool_add_slab(size_t size)
{
    struct slab *slab = memory_aligned(POOL_SLAB_BYTES, POOL_SLAB_BYTES);
    for (size_t count = (POOL_SLAB_BYTES - POOL_LINE_BYTES) / size; count-- > 0;)
        push(&slab->spares, (char *)slab + POOL_LINE_BYTES + count * size);
    pool.slab_bytes += POOL_SLAB_BYTES;
    return slab;
}

/* NULL for a size that is not cached. */
static struct spare **spares_of(size_t size)
{
    return !EXACT_MEMORY && size <= (size_t)1 << POOL_LARGEST_SHIFT ? &pool.spares[__builtin_ctzll(size)]
                                                                    : NULL;
}

void *pool_take_large(size_t size)
{
    struct spare **spares = spares_of(size);
    if (!spares || !*spares)
        return memory_resize(NULL, size);
    struct spare *spare = *spares;
    *spares = spare->next;
    pool.cached -= size;
    pool.least_cached = MIN_OF(pool.least_cached, pool.cached);
    return spare;
}

void pool_give_large(void *memory, size_t size)
{
    struct spare **spares = spares_of(size);
    if (!spares || pool.cached + size > CACHE_BYTES) {
        free(memory);
        return;
    }
    push(spares, memory);
    pool.cached += size;
}

bool pool_has_surplus(void)
{
    bool surplus = pool.least_cached + pool.slab_bytes > SURPLUS_BYTES + 2 * pool.used;
    pool.least_cached = pool.cached;
    return surplus;
}

static void free_empty_slabs(struct slab **slabs)
{
    while (*slabs) {
        struct slab *slab = *slabs;
        if (slab->taken > 0) {
            slabs = &slab->next;
        } else {
            *slabs = slab->next;
            pool.slab_bytes -= POOL_SLAB_BYTES;
            free(slab);
        }
    }
}

void pool_trim(void)
{
    for (size_t i = 0; i < COUNT_OF(pool.slabs); i++)
        free_empty_slabs(&pool.slabs[i]);
    for (size_t shift = 0; shift <= POOL_LARGEST_SHIFT; shift++) {
        while (pool.spares[shift]) {
            struct spare *spare = pool.spares[shift];
            pool.spares[shift] = spare->next;
            free(spare);
        }
    }
    pool.cached = pool.least_cached = 0;
    memory_trim();
}
