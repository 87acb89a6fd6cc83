/* Allocation that does not fail. Limits keep clients far from the point where it would; past it, we abort. */
#pragma once

#include <stdbool.h>
#include <stdlib.h>

/* Under AddressSanitizer nothing is pooled or rounded up: that would hide stale pointers and small overruns.
 */
#ifdef __has_feature
#define EXACT_MEMORY __has_feature(address_sanitizer)
#elif defined(__SANITIZE_ADDRESS__)
#define EXACT_MEMORY true
#else
#define EXACT_MEMORY false
#endif

/* Zeroed. Release with free. */
void *memory_new(size_t size) __attribute__((malloc, returns_nonnull));
void *memory_array(size_t count, size_t size) __attribute__((malloc, returns_nonnull));

/* `size` is a multiple of `alignment`. */
void *memory_aligned(size_t alignment, size_t size) __attribute__((malloc, returns_nonnull));

/* Added bytes are not zeroed. */
void *memory_resize(void *memory, size_t size) __attribute__((returns_nonnull));

/* A copy with a NUL after it. */
char *memory_copy(const void *data, size_t length) __attribute__((malloc, returns_nonnull));

/* Returns the heap's free pages to the system. */
void memory_trim(void);
