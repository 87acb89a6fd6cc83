/* Preloaded by test_cost.py: counts allocations and socket writes in the file that COUNTS names. */
#include <dlfcn.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>

static struct counts {
    atomic_ulong allocations, writes;
} unmapped, *counts = &unmapped;

__attribute__((constructor)) static void map_counts(void)
{
    const char *path = getenv("COUNTS");
    int fd = path ? open(path, O_RDWR) : -1;
    if (fd >= 0)
        counts = mmap(NULL, sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
}

#define COUNTED(counter, type, name, parameters, arguments)               \
    type name parameters                                                  \
    {                                                                     \
        static __typeof__(name) *real;                                    \
        real = real ? real : (__typeof__(name) *)dlsym(RTLD_NEXT, #name); \
        counts->counter++;                                                \
        return real arguments;                                            \
    }

COUNTED(allocations, void *, malloc, (size_t size), (size))
COUNTED(allocations, void *, calloc, (size_t nmemb, size_t size), (nmemb, size))
COUNTED(allocations, void *, realloc, (void *ptr, size_t size), (ptr, size))
COUNTED(writes, ssize_t, send, (int fd, const void *buf, size_t n, int flags), (fd, buf, n, flags))
COUNTED(writes, ssize_t, sendmsg, (int fd, const struct msghdr *message, int flags), (fd, message, flags))
