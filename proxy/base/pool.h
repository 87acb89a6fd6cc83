/* Each thread's cache of memory, so that ordinary requests never reach malloc.
 * Memory goes back on the thread that took it, with the size that was asked for.
 *
 * Small sizes are whole cache lines, cut from slabs, so that the objects of one turn share few lines and
 * pages. Their path is inline, since the size is mostly a constant. Larger ones are powers of two, each from
 * malloc. */
#pragma once

#include "base/memory.h"

#include <stddef.h>
#include <stdint.h>

enum {
    POOL_LINE_BYTES = 64,
    POOL_SMALL_BYTES = 1024,
    POOL_SLAB_BYTES = 16 << 10,
    POOL_LARGEST_SHIFT = 22,
};

struct spare {
    struct spare *next;
};

/* The first line of a slab, which is aligned to its size. */
struct slab {
    struct spare *spares;
    struct slab *next; /* of those of its size that have spares */
    size_t taken;
};

extern _Thread_local struct pool {
    struct slab *slabs[POOL_SMALL_BYTES / POOL_LINE_BYTES + 1];
    struct spare *spares[POOL_LARGEST_SHIFT + 1];
    size_t used;
    size_t cached, least_cached; /* in `spares` */
    size_t slab_bytes;
} pool;

struct slab *pool_add_slab(size_t size) __attribute__((returns_nonnull));
void *pool_take_large(size_t size) __attribute__((malloc, returns_nonnull));
void pool_give_large(void *memory, size_t size);

/* How many bytes pool_take(size) really gives. `size` is not 0. */
static inline size_t pool_round(size_t size)
{
    if (EXACT_MEMORY)
        return size;
    if (size <= POOL_SMALL_BYTES)
        return (size + POOL_LINE_BYTES - 1) / POOL_LINE_BYTES * POOL_LINE_BYTES;
    return size <= (size_t)1 << POOL_LARGEST_SHIFT ? (size_t)1 << (64 - __builtin_clzll(size - 1)) : size;
}

/* Not zeroed. */
static inline void *pool_take(size_t size)
{
    size = pool_round(size);
    pool.used += size;
    if (EXACT_MEMORY || size > POOL_SMALL_BYTES)
        return pool_take_large(size);
    struct slab **first = &pool.slabs[size / POOL_LINE_BYTES];
    struct slab *slab = *first ? *first : pool_add_slab(size);
    struct spare *spare = slab->spares;
    slab->spares = spare->next;
    slab->taken++;
    *first = slab->spares ? slab : slab->next;
    __builtin_prefetch(slab->spares, 1);
    return spare;
}

static inline void pool_give(void *memory, size_t size)
{
    size = pool_round(size);
    pool.used -= size;
    if (EXACT_MEMORY || size > POOL_SMALL_BYTES) {
        pool_give_large(memory, size);
        return;
    }
    struct slab *slab = (struct slab *)(void *)((char *)memory - (uintptr_t)memory % POOL_SLAB_BYTES);
    if (!slab->spares) {
        slab->next = pool.slabs[size / POOL_LINE_BYTES];
        pool.slabs[size / POOL_LINE_BYTES] = slab;
    }
    ((struct spare *)memory)->next = slab->spares;
    slab->spares = memory;
    slab->taken--;
}

/* Bytes that this thread has taken and not given back. */
static inline size_t pool_used(void)
{
    return pool.used;
}

/* Counts heap memory from elsewhere as used, or with a negative change no longer. */
static inline void pool_account(ptrdiff_t change)
{
    pool.used += (size_t)change;
}

/* Whether much of the cache lay unused since the last call. */
bool pool_has_surplus(void);

/* Empties the cache, and returns the heap's free pages to the system. */
void pool_trim(void);
