#include "base/pool.h"

#include "base/bytes.h"
#include "base/list.h"
#include "base/memory.h"

#include <malloc.h>

/* Small sizes are whole cache lines, cut from slabs, so that the objects of one turn share few lines and
 * pages. Larger ones are powers of two, each from malloc. */
enum {
    LINE_BYTES = 64,
    SMALL_BYTES = 1024,
    SLAB_BYTES = 16 << 10,
    LARGEST_SHIFT = 22,
    CACHE_BYTES = 64 << 20,
    SURPLUS_BYTES = 1 << 20,
};

/* Pooling would hide use after free from the sanitizer. */
#ifdef __SANITIZE_ADDRESS__
#define POOLING false
#else
#define POOLING true
#endif

struct spare {
    struct spare *next;
};

/* The first line of a slab, which is aligned to its size. */
struct slab {
    struct list in_size; /* while it has spares */
    struct spare *spares;
    size_t taken;
};

static _Thread_local struct {
    struct list slabs[SMALL_BYTES / LINE_BYTES + 1];
    struct spare *spares[LARGEST_SHIFT + 1];
    size_t used;
    size_t cached, least_cached; /* empty slabs, and large spares */
} pool;

static inline unsigned shift_of(size_t size)
{
    return 64 - (unsigned)__builtin_clzll(size - 1);
}

size_t pool_round(size_t size)
{
    if (size <= SMALL_BYTES)
        return MAX_OF((size + LINE_BYTES - 1) / LINE_BYTES, 1) * LINE_BYTES;
    return shift_of(size) <= LARGEST_SHIFT ? (size_t)1 << shift_of(size) : size;
}

static inline void push(struct spare **spares, void *memory)
{
    ((struct spare *)memory)->next = *spares;
    *spares = memory;
}

static inline void uncache(size_t size)
{
    pool.cached -= size;
    pool.least_cached = MIN_OF(pool.least_cached, pool.cached);
}

static void add_slab(struct list *slabs, size_t size)
{
    struct slab *slab = memory_aligned(SLAB_BYTES, SLAB_BYTES);
    for (size_t count = (SLAB_BYTES - LINE_BYTES) / size; count-- > 0;)
        push(&slab->spares, (char *)slab + LINE_BYTES + count * size);
    list_init(slabs);
    list_append(slabs, &slab->in_size);
    pool.cached += SLAB_BYTES;
}

static inline void *take_small(size_t size)
{
    struct list *slabs = &pool.slabs[size / LINE_BYTES];
    if (!slabs->next || list_is_empty(slabs))
        add_slab(slabs, size);
    struct slab *slab = CONTAINER_OF(slabs->next, struct slab, in_size);
    struct spare *spare = slab->spares;
    slab->spares = spare->next;
    if (slab->spares)
        __builtin_prefetch(slab->spares, 1);
    else
        list_pop(slabs);
    if (slab->taken++ == 0)
        uncache(SLAB_BYTES);
    return spare;
}

static inline void give_small(void *memory, size_t size)
{
    struct slab *slab = (struct slab *)(void *)((char *)memory - (uintptr_t)memory % SLAB_BYTES);
    if (!slab->spares)
        list_append(pool.slabs[size / LINE_BYTES].next, &slab->in_size);
    push(&slab->spares, memory);
    if (--slab->taken == 0)
        pool.cached += SLAB_BYTES;
}

void *pool_take(size_t size)
{
    size = pool_round(size);
    pool.used += size;
    if (POOLING && size <= SMALL_BYTES)
        return take_small(size);
    struct spare *spare = shift_of(size) <= LARGEST_SHIFT ? pool.spares[shift_of(size)] : NULL;
    if (!spare)
        return memory_resize(NULL, size);
    pool.spares[shift_of(size)] = spare->next;
    uncache(size);
    return spare;
}

void pool_give(void *memory, size_t size)
{
    size = pool_round(size);
    pool.used -= size;
    if (POOLING && size <= SMALL_BYTES) {
        give_small(memory, size);
    } else if (POOLING && shift_of(size) <= LARGEST_SHIFT && pool.cached + size <= CACHE_BYTES) {
        push(&pool.spares[shift_of(size)], memory);
        pool.cached += size;
    } else {
        free(memory);
    }
}

size_t pool_used(void)
{
    return pool.used;
}

void pool_account(ptrdiff_t change)
{
    pool.used += (size_t)change;
}

bool pool_has_surplus(void)
{
    bool surplus = pool.least_cached > SURPLUS_BYTES + pool.used;
    pool.least_cached = pool.cached;
    return surplus;
}

static void free_empty_slabs(struct list *slabs)
{
    list_each(item, slabs) {
        struct slab *slab = CONTAINER_OF(item, struct slab, in_size);
        if (slab->taken == 0) {
            list_remove(item);
            free(slab);
        }
    }
}

void pool_trim(void)
{
    for (size_t i = 0; i < COUNT_OF(pool.slabs); i++)
        if (pool.slabs[i].next)
            free_empty_slabs(&pool.slabs[i]);
    for (size_t shift = 0; shift <= LARGEST_SHIFT; shift++) {
        while (pool.spares[shift]) {
            struct spare *spare = pool.spares[shift];
            pool.spares[shift] = spare->next;
            free(spare);
        }
    }
    pool.cached = pool.least_cached = 0;
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}
