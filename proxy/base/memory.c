#include "base/memory.h"

#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

static void *checked(void *memory)
{
    if (!memory) {
        (void)fputs("respan: out of memory\n", stderr);
        abort();
    }
    return memory;
}

void *memory_new(size_t size)
{
    return memory_array(1, size);
}

void *memory_array(size_t count, size_t size)
{
    return checked(calloc(count > 0 ? count : 1, size > 0 ? size : 1));
}

void *memory_aligned(size_t alignment, size_t size)
{
    return memset(checked(aligned_alloc(alignment, size)), 0, size);
}

void *memory_resize(void *memory, size_t size)
{
    return checked(realloc(memory, size > 0 ? size : 1));
}

char *memory_copy(const void *data, size_t length)
{
    char *copy = memory_resize(NULL, length + 1);
    if (length > 0)
        memcpy(copy, data, length);
    copy[length] = '\0';
    return copy;
}

static void trim(void)
{
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

/* Where a sanitizer or a preloaded library has replaced malloc, it is the first trim that sets up glibc's,
 * and a second thread must not meet that half done. */
void memory_trim(void)
{
    static pthread_once_t first = PTHREAD_ONCE_INIT;
    pthread_once(&first, trim);
    trim();
}
