#include "server/handover.h"

#include <errno.h>
#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    SERVING = 'S'
};

/* One byte, with two descriptors attached. */
struct fd_message {
    char byte;
    struct iovec vector;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(2 * sizeof(int))];
    struct msghdr message;
};

static void wrap(struct fd_message *packet)
{
    memset(packet, 0, sizeof *packet);
    packet->vector = (struct iovec){&packet->byte, 1};
    packet->message.msg_iov = &packet->vector;
    packet->message.msg_iovlen = 1;
    packet->message.msg_control = packet->control;
    packet->message.msg_controllen = sizeof packet->control;
}

static socklen_t name_hatch(const struct address *address, struct sockaddr_un *name)
{
    char text[ADDRESS_TEXT_SIZE];
    *name = (struct sockaddr_un){.sun_family = AF_UNIX};
    int length = snprintf(name->sun_path + 1, sizeof name->sun_path - 1, "respan/%016" PRIx64,
                          bytes_hash(bytes_of(address_format(address, text)), 0));
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
}

static bool peer_user(int line, uid_t *user)
{
    struct ucred peer = {0};
    socklen_t length = sizeof peer;
    bool known = getsockopt(line, SOL_SOCKET, SO_PEERCRED, &peer, &length) == 0;
    *user = peer.uid;
    return known;
}

static bool is_trusted(int line)
{
    uid_t user = 0;
    return peer_user(line, &user) && (user == geteuid() || user == 0);
}

static int give_up(int fd)
{
    if (fd >= 0)
        close(fd);
    return -1;
}

int handover_open_hatch(const struct address *address)
{
    struct sockaddr_un name;
    socklen_t length = name_hatch(address, &name);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    return fd >= 0 && bind(fd, (struct sockaddr *)&name, length) == 0 && listen(fd, 4) == 0 ? fd
                                                                                            : give_up(fd);
}

int handover_give(int hatch, int listening)
{
    int line = accept4(hatch, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (line < 0 || !is_trusted(line))
        return give_up(line);
    struct fd_message packet;
    int fds[2] = {listening, hatch};
    wrap(&packet);
    struct cmsghdr *header = CMSG_FIRSTHDR(&packet.message);
    header->cmsg_len = CMSG_LEN(sizeof fds);
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(header), fds, sizeof fds);
    return sendmsg(line, &packet.message, MSG_NOSIGNAL) == 1 ? line : give_up(line);
}

static bool receive_sockets(int line, int *listening, int *hatch)
{
    struct fd_message packet;
    int fds[2];
    wrap(&packet);
    const struct cmsghdr *header =
        recvmsg(line, &packet.message, MSG_CMSG_CLOEXEC) == 1 ? CMSG_FIRSTHDR(&packet.message) : NULL;
    if (!header || header->cmsg_type != SCM_RIGHTS || header->cmsg_len != CMSG_LEN(sizeof fds))
        return false;
    memcpy(fds, CMSG_DATA(header), sizeof fds);
    *listening = fds[0];
    *hatch = fds[1];
    return true;
}

int handover_take(const struct address *address, int *listening, int *hatch, struct buffer *errors)
{
    struct sockaddr_un name;
    socklen_t length = name_hatch(address, &name);
    struct timeval patience = {.tv_sec = HANDOVER_PATIENCE_S};
    int line = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (line < 0 || setsockopt(line, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) != 0 ||
        setsockopt(line, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience) != 0 ||
        connect(line, (struct sockaddr *)&name, length) != 0)
        return give_up(line);
    if (is_trusted(line) && receive_sockets(line, listening, hatch))
        return line;
    char text[ADDRESS_TEXT_SIZE];
    buffer_printf(
        errors,
        "the respan on %s did not hand its socket over; it must be responsive, and run as the same user\n",
        address_format(address, text));
    return give_up(line);
}

void handover_complete(int line)
{
    (void)send(line, &(char){SERVING}, 1, MSG_NOSIGNAL);
    close(line);
}

bool handover_is_complete(int line)
{
    char byte = 0;
    return recv(line, &byte, 1, 0) == 1 && byte == SERVING;
}
