#include "respan-scan/connection.h"

#include "base/clock.h"
#include "net/socket.h"
#include "net/tls.h"
#include "respan-scan/stop.h"

#include <errno.h>
#include <openssl/err.h>
#include <poll.h>
#include <stdio.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    READ_SIZE = 64 << 10,
    MAX_REPLY_SIZE = 1 << 30,
};

enum direction {
    RECEIVE,
    SEND
};

void connection_init(struct connection *connection, const struct flags *flags, SSL_CTX *tls)
{
    *connection = (struct connection){.flags = flags, .tls = tls, .fd = -1};
}

void connection_close(struct connection *connection)
{
    if (connection->reader)
        redisReaderFree(connection->reader);
    SSL_free(connection->session);
    if (connection->fd >= 0)
        close(connection->fd);
    connection->reader = NULL;
    connection->session = NULL;
    connection->fd = -1;
}

static bool fail(struct connection *connection, const char *cause)
{
    char server[ADDRESS_TEXT_SIZE];
    (void)snprintf(connection->failure, FAILURE_SIZE, "%s: %s",
                   address_format(&connection->flags->server, server), cause);
    connection_close(connection);
    return false;
}

static bool await(struct connection *connection, short events)
{
    return stop_wait(connection->fd, events, connection->deadline_us - clock_us()) == WAIT_READY ||
           fail(connection, "no answer in time");
}

static bool connect_unix(struct connection *connection, const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    (void)bytes_to_string(bytes_of(path), address.sun_path, sizeof address.sun_path);
    connection->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    return (connection->fd >= 0 &&
            connect(connection->fd, (struct sockaddr *)&address, sizeof address) == 0) ||
           fail(connection, strerror(errno));
}

static bool connect_ip(struct connection *connection, const union ip_address *address)
{
    connection->deadline_us = clock_us() + connection->flags->timeout_us;
    connection->fd = socket_connect(address);
    if (connection->fd < 0)
        return fail(connection, strerror(errno));
    if (!await(connection, POLLOUT))
        return false;
    int error = 0;
    if (getsockopt(connection->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) != 0)
        error = errno;
    return error == 0 || fail(connection, strerror(error));
}

static bool connect_socket(struct connection *connection)
{
    const struct address *server = &connection->flags->server;
    if (address_is_unix(server))
        return connect_unix(connection, server->host);
    struct ip_addresses found;
    socket_resolve(server, false, &found);
    for (size_t i = 0; i < found.count; i++)
        if (connect_ip(connection, &found.items[i]))
            return true;
    return found.count == 0 && fail(connection, found.failure);
}

static bool open_connection(struct connection *connection)
{
    const struct flags *flags = connection->flags;
    if (!connect_socket(connection))
        return false;
    if (connection->tls) {
        const char *host = address_is_unix(&flags->server) ? "localhost" : flags->server.host;
        connection->session =
            tls_connect(connection->tls, connection->fd, flags->server_name ? flags->server_name : host);
        if (!connection->session)
            return fail(connection, "TLS cannot ask for that name");
    }
    connection->reader = redisReaderCreate();
    return connection->reader || fail(connection, strerror(ENOMEM));
}

/* Each of these two returns the bytes moved, or 0 with the events to wait for, or 0 after failing. */

static size_t try_plain(struct connection *connection, enum direction direction, char *data, size_t size,
                        short *events)
{
    ssize_t moved = direction == SEND ? write(connection->fd, data, size) : read(connection->fd, data, size);
    if (moved < 0 && (errno == EAGAIN || errno == EINTR))
        *events = direction == SEND ? POLLOUT : POLLIN;
    else if (moved <= 0)
        fail(connection, moved == 0 ? "the connection was closed" : strerror(errno));
    return (size_t)MAX_OF(moved, 0);
}

static size_t try_tls(struct connection *connection, enum direction direction, char *data, size_t size,
                      short *events)
{
    SSL *session = connection->session;
    size_t moved = 0;
    ERR_clear_error();
    if (direction == SEND ? SSL_write_ex(session, data, size, &moved)
                          : SSL_read_ex(session, data, size, &moved))
        return moved;
    int error = SSL_get_error(session, 0);
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
        *events = error == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT;
    else
        fail(connection, error == SSL_ERROR_SSL ? tls_failure(session) : "the connection was closed");
    return 0;
}

/* Returns how many bytes it moved before the deadline; 0 is a failure. */
static size_t transfer(struct connection *connection, enum direction direction, char *data, size_t size)
{
    short events = 0;
    do {
        events = 0;
        size_t moved =
            (connection->session ? try_tls : try_plain)(connection, direction, data, size, &events);
        if (moved > 0)
            return moved;
    } while (events && await(connection, events));
    return 0;
}

static bool send_command(struct connection *connection, int count, const char **words)
{
    char *command = NULL;
    long long length = redisFormatCommandArgv(&command, count, words, NULL);
    if (length < 0)
        return fail(connection, strerror(ENOMEM));
    for (size_t sent = 0; sent < (size_t)length && connection->reader;)
        sent += transfer(connection, SEND, command + sent, (size_t)length - sent);
    redisFreeCommand(command);
    return connection->reader != NULL;
}

static redisReply *receive_reply(struct connection *connection)
{
    char chunk[READ_SIZE];
    for (size_t total = 0; total <= MAX_REPLY_SIZE;) {
        size_t received = transfer(connection, RECEIVE, chunk, sizeof chunk);
        if (received == 0)
            return NULL;
        total += received;
        void *reply = NULL;
        if (redisReaderFeed(connection->reader, chunk, received) != REDIS_OK ||
            redisReaderGetReply(connection->reader, &reply) != REDIS_OK) {
            fail(connection, "the answer is not RESP");
            return NULL;
        }
        if (reply)
            return reply;
    }
    fail(connection, "a page is larger than 1 GiB; lower --count");
    return NULL;
}

static redisReply *exchange(struct connection *connection, int count, const char **words)
{
    connection->deadline_us = clock_us() + connection->flags->timeout_us;
    return send_command(connection, count, words) ? receive_reply(connection) : NULL;
}

static redisReply *sign_in(struct connection *connection)
{
    const struct flags *flags = connection->flags;
    if (flags->user[0])
        return exchange(connection, 3, (const char *[]){"AUTH", flags->user, flags->password});
    return exchange(connection, 2, (const char *[]){"AUTH", flags->password});
}

redisReply *connection_call(struct connection *connection, int count, const char **words)
{
    bool fresh = !connection->reader;
    if (fresh && !open_connection(connection))
        return NULL;
    if (fresh && connection->flags->password[0]) {
        redisReply *verdict = sign_in(connection);
        if (!verdict || verdict->type == REDIS_REPLY_ERROR) {
            connection_close(connection);
            return verdict;
        }
        freeReplyObject(verdict);
    }
    return exchange(connection, count, words);
}
