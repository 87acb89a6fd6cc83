/* Each thread's cache of memory in a few sizes, so that ordinary requests never reach malloc.
 * Memory goes back on the thread that took it, with the size that was asked for. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* How many bytes pool_take(size) really gives. */
size_t pool_round(size_t size);

/* Not zeroed. */
void *pool_take(size_t size) __attribute__((malloc, returns_nonnull));
void pool_give(void *memory, size_t size);

/* Bytes that this thread has taken and not given back. */
size_t pool_used(void);

/* Counts heap memory from elsewhere as used, or with a negative change no longer. */
void pool_account(ptrdiff_t change);

/* Whether much of the cache lay unused since the last call. */
bool pool_has_surplus(void);

/* Empties the cache, and returns the heap's free pages to the system. */
void pool_trim(void);
