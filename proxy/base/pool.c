#include "base/pool.h"

#include "base/bytes.h"
#include "base/memory.h"

#include <malloc.h>

enum {
    SMALLEST_SHIFT = 6,
    LARGEST_SHIFT = 22,
    SURPLUS_BYTES = 1 << 20,
};

/* A cache would hide use after free from the sanitizer. */
#ifdef __SANITIZE_ADDRESS__
#define CACHE_BYTES ((size_t)0)
#else
#define CACHE_BYTES ((size_t)64 << 20)
#endif

struct spare {
    struct spare *next;
};

static _Thread_local struct {
    struct spare *spares[LARGEST_SHIFT + 1];
    size_t used, cached, least_cached;
} pool;

static inline unsigned shift_of(size_t size)
{
    return size <= (1U << SMALLEST_SHIFT) ? SMALLEST_SHIFT : 64 - (unsigned)__builtin_clzll(size - 1);
}

size_t pool_round(size_t size)
{
    unsigned shift = shift_of(size);
    return shift <= LARGEST_SHIFT ? (size_t)1 << shift : size;
}

void *pool_take(size_t size)
{
    unsigned shift = shift_of(size);
    size = pool_round(size);
    pool.used += size;
    struct spare *spare = shift <= LARGEST_SHIFT ? pool.spares[shift] : NULL;
    if (!spare)
        return memory_resize(NULL, size);
    pool.spares[shift] = spare->next;
    pool.cached -= size;
    pool.least_cached = MIN_OF(pool.least_cached, pool.cached);
    return spare;
}

void pool_give(void *memory, size_t size)
{
    unsigned shift = shift_of(size);
    size = pool_round(size);
    pool.used -= size;
    if (shift > LARGEST_SHIFT || pool.cached + size > CACHE_BYTES) {
        free(memory);
        return;
    }
    struct spare *spare = memory;
    spare->next = pool.spares[shift];
    pool.spares[shift] = spare;
    pool.cached += size;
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

void pool_trim(void)
{
    for (unsigned shift = SMALLEST_SHIFT; shift <= LARGEST_SHIFT; shift++) {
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
