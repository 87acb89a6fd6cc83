/* Preloaded into the proxy. In the folder that WORLD names, a file called like a host holds its addresses,
 * one to a line, and the size of the file `later` is how many seconds the clock is ahead. */
#include <dlfcn.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>

static const char *in_world(const char *name, char path[PATH_MAX])
{
    (void)snprintf(path, PATH_MAX, "%s/%s", getenv("WORLD"), name);
    return path;
}

/* No name is ever passed on to a real resolver. */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *req, struct addrinfo **pai)
{
    __typeof__(getaddrinfo) *real = (__typeof__(getaddrinfo) *)dlsym(RTLD_NEXT, "getaddrinfo");
    char path[PATH_MAX];
    struct addrinfo numeric = *req;
    numeric.ai_flags |= AI_NUMERICHOST;
    FILE *file = req->ai_flags & AI_NUMERICHOST ? NULL : fopen(in_world(name, path), "r");
    if (!file)
        return real(name, service, &numeric, pai);

    int result = EAI_NONAME;
    for (char address[64]; fscanf(file, "%63s", address) == 1;)
        for (result = real(address, service, &numeric, pai); result == 0 && *pai;)
            pai = &(*pai)->ai_next;
    (void)fclose(file);
    return result;
}

int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    __typeof__(clock_gettime) *real = (__typeof__(clock_gettime) *)dlsym(RTLD_NEXT, "clock_gettime");
    char path[PATH_MAX];
    struct stat later;
    int result = real(clock_id, tp);
    if (clock_id == CLOCK_MONOTONIC && stat(in_world("later", path), &later) == 0)
        tp->tv_sec += later.st_size;
    return result;
}
