#include "server/notify.h"

#include "base/buffer.h"
#include "base/clock.h"

#include <inttypes.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

__attribute__((format(printf, 1, 2))) static void notify(const char *format, ...)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    if (!path || !path[0] || !bytes_to_string(bytes_of(path), name.sun_path, sizeof name.sun_path))
        return;
    if (path[0] == '@')
        name.sun_path[0] = '\0';
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    struct buffer state = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&state, format, arguments);
    va_end(arguments);
    (void)sendto(fd, state.data, state.length, MSG_NOSIGNAL | MSG_DONTWAIT, (struct sockaddr *)&name,
                 (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path)));
    buffer_free(&state);
    close(fd);
}

void notify_ready(void)
{
    notify("READY=1\nMAINPID=%d", (int)getpid());
}

void notify_reloading(void)
{
    notify("RELOADING=1\nMONOTONIC_USEC=%" PRId64, clock_us());
}

void notify_stopping(void)
{
    notify("STOPPING=1");
}
