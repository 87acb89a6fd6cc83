#include "net/socket.h"

#include "base/clock.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    KEEPALIVE_PROBES = 3,
    LONGEST_KEEPALIVE_S = 32767,
};

static int new_socket(int family)
{
    return socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

static void set_option(int fd, int level, int name, int value)
{
    (void)setsockopt(fd, level, name, &value, sizeof value);
}

static bool has_option(int fd, int level, int name, int value)
{
    int actual = 0;
    socklen_t length = sizeof actual;
    return getsockopt(fd, level, name, &actual, &length) == 0 && actual == value;
}

static int close_after_failure(int fd)
{
    int cause = errno;
    if (fd >= 0)
        close(fd);
    errno = cause;
    return -1;
}

static socklen_t length_of(const union ip_address *address)
{
    return address->any.sa_family == AF_INET ? sizeof address->v4 : sizeof address->v6;
}

void socket_resolve(const struct address *address, bool numeric_only, struct ip_addresses *out)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM,
                             .ai_flags = AI_NUMERICSERV | (numeric_only ? AI_NUMERICHOST : 0)};
    struct addrinfo *found = NULL;
    char port[8];
    (void)snprintf(port, sizeof port, "%u", address->port);
    int status = getaddrinfo(address->host, port, &hints, &found);
    *out =
        (struct ip_addresses){.failure = status != 0 ? gai_strerror(status) : "the name has no IP address"};
    if (status != 0)
        return;
    for (const struct addrinfo *item = found; item && out->count < MAX_IP_ADDRESSES; item = item->ai_next)
        if (item->ai_addrlen <= sizeof out->items[0])
            memcpy(&out->items[out->count++], item->ai_addr, item->ai_addrlen);
    freeaddrinfo(found);
}

int socket_connect(const union ip_address *address)
{
    int fd = new_socket(address->any.sa_family);
    if (fd < 0 || (connect(fd, &address->any, length_of(address)) != 0 && errno != EINPROGRESS))
        return close_after_failure(fd);
    return fd;
}

static int listen_ip(const union ip_address *address)
{
    int fd = new_socket(address->any.sa_family);
    if (fd < 0)
        return -1;
    set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (address->any.sa_family == AF_INET6)
        set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
    if (bind(fd, &address->any, length_of(address)) != 0 || listen(fd, SOCKET_BACKLOG) != 0)
        return close_after_failure(fd);
    return fd;
}

static void remove_if_abandoned(const struct sockaddr_un *address)
{
    struct stat status;
    if (lstat(address->sun_path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return;
    int fd = new_socket(AF_UNIX);
    if (fd < 0)
        return;
    if (connect(fd, (const struct sockaddr *)address, sizeof *address) != 0 && errno == ECONNREFUSED)
        unlink(address->sun_path);
    close(fd);
}

static int listen_unix(const char *path, unsigned mode)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!bytes_to_string(bytes_of(path), address.sun_path, sizeof address.sun_path)) {
        errno = ENAMETOOLONG;
        return -1;
    }
    remove_if_abandoned(&address);
    int fd = new_socket(AF_UNIX);
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, sizeof address) != 0 || chmod(path, mode) != 0 ||
        listen(fd, SOCKET_BACKLOG) != 0)
        return close_after_failure(fd);
    return fd;
}

int socket_listen(const struct address *address, unsigned unix_mode, struct buffer *errors)
{
    struct ip_addresses found = {0};
    int fd = -1;
    if (address_is_unix(address)) {
        fd = listen_unix(address->host, unix_mode);
    } else {
        socket_resolve(address, false, &found);
        /* Of a name's addresses, IPv4 is the one that every client tries. */
        size_t chosen = 0;
        while (chosen < found.count && found.items[chosen].any.sa_family != AF_INET)
            chosen++;
        if (found.count > 0)
            fd = listen_ip(&found.items[chosen % found.count]);
    }
    if (fd >= 0)
        return fd;
    bool unresolved = !address_is_unix(address) && found.count == 0;
    int cause = unresolved ? 0 : errno;
    char text[ADDRESS_TEXT_SIZE];
    buffer_printf(
        errors, "cannot listen on %s: %s%s\n", address_format(address, text),
        unresolved ? found.failure : strerror(cause),
        cause == EADDRINUSE ? "; choose another address, or replace a running respan with --takeover" : "");
    errno = cause;
    return -1;
}

static int idle_seconds(int64_t keepalive_us)
{
    return (int)MAX_OF(1, MIN_OF(keepalive_us / US_PER_S, LONGEST_KEEPALIVE_S));
}

void socket_tune(int fd, int64_t keepalive_us)
{
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, keepalive_us > 0);
    if (keepalive_us == 0)
        return;
    int idle_s = idle_seconds(keepalive_us);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, idle_s);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, MAX_OF(1, idle_s / KEEPALIVE_PROBES));
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES);
}

bool socket_is_tuned(int fd, int64_t keepalive_us)
{
    int idle_s = idle_seconds(keepalive_us);
    return has_option(fd, IPPROTO_TCP, TCP_NODELAY, 1) &&
           has_option(fd, SOL_SOCKET, SO_KEEPALIVE, keepalive_us > 0) &&
           (keepalive_us == 0 || has_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, idle_s));
}

void socket_address(int fd, bool far_end, struct address *out)
{
    union {
        union ip_address ip;
        struct sockaddr_un local;
    } name;
    memset(&name, 0, sizeof name);
    socklen_t length = sizeof name;
    *out = (struct address){.host = "?", .port = 1};
    if (getsockname(fd, &name.ip.any, &length) != 0)
        return;
    if (name.ip.any.sa_family == AF_UNIX) {
        (void)snprintf(out->host, sizeof out->host, "%.*s", (int)sizeof name.local.sun_path,
                       name.local.sun_path);
        out->port = 0;
    } else if (!far_end || getpeername(fd, &name.ip.any, &length) == 0) {
        bool is_v4 = name.ip.any.sa_family == AF_INET;
        const void *ip = is_v4 ? (const void *)&name.ip.v4.sin_addr : (const void *)&name.ip.v6.sin6_addr;
        inet_ntop(name.ip.any.sa_family, ip, out->host, sizeof out->host);
        out->port = ntohs(is_v4 ? name.ip.v4.sin_port : name.ip.v6.sin6_port);
    }
}

static bool has_event(int fd, short events)
{
    return poll(&(struct pollfd){.fd = fd, .events = events}, 1, 0) > 0;
}

bool socket_peer_has_finished(int fd)
{
    return has_event(fd, POLLRDHUP);
}

bool socket_is_dead(int fd)
{
    return has_event(fd, 0);
}

size_t socket_unacknowledged(int fd)
{
    int count = 0;
    return ioctl(fd, TIOCOUTQ, &count) == 0 && count > 0 ? (size_t)count : 0;
}
