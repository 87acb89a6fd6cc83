#include "respan-scan/connection.h"

#include "base/clock.h"
#include "net/socket.h"
#include "net/tls.h"
#include "resp/write.h"
#include "respan-scan/stop.h"

#include <errno.h>
#include <inttypes.h>
#include <openssl/err.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/un.h>
#include <unistd.h>

#define LINGER_US (2 * US_PER_S)

enum {
    READ_SIZE = 64 << 10,
    MAX_REPLY_SIZE = 1 << 30,
};

enum direction {
    RECEIVE,
    SEND
};

static _Atomic enum server_kind first_kind;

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
    connection->failure_kind = FAILURE_NO_REPLY;
    connection_close(connection);
    return false;
}

static bool await(struct connection *connection, short events)
{
    enum wait_result result = stop_wait(connection->fd, events, connection->deadline_us - clock_us());
    return result == WAIT_READY ||
           (result == WAIT_STOPPED && connection->lingers &&
            stop_linger(connection->fd, events, LINGER_US, &connection->linger_until_us)) ||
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

static bool open_transport(struct connection *connection)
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

bool connection_send(struct connection *connection, struct bytes commands)
{
    connection->deadline_us = clock_us() + connection->flags->timeout_us;
    while (commands.length > 0 && connection->reader)
        commands = bytes_skip(commands, transfer(connection, SEND, (char *)commands.data, commands.length));
    return connection->reader != NULL;
}

redisReply *connection_receive(struct connection *connection)
{
    char chunk[READ_SIZE];
    for (size_t total = 0; total <= MAX_REPLY_SIZE;) {
        void *reply = NULL;
        if (redisReaderGetReply(connection->reader, &reply) != REDIS_OK) {
            fail(connection, "the answer is not RESP");
            return NULL;
        }
        if (reply)
            return reply;
        if (total == 0)
            connection->deadline_us = clock_us() + connection->flags->timeout_us;
        size_t received = transfer(connection, RECEIVE, chunk, sizeof chunk);
        if (received == 0)
            return NULL;
        total += received;
        (void)redisReaderFeed(connection->reader, chunk, received); /* A failure shows in the next turn. */
    }
    fail(connection, "a page is larger than 1 GiB; lower --count");
    return NULL;
}

static redisReply *exchange(struct connection *connection, const struct bytes *words, size_t count)
{
    struct buffer command = {0};
    resp_command(&command, words, count);
    bool is_sent = connection_send(connection, buffer_bytes(&command));
    buffer_free(&command);
    return is_sent ? connection_receive(connection) : NULL;
}

static bool is_lasting(struct bytes error)
{
    static const char *const beginnings[] = {
        "NOAUTH",
        "WRONGPASS",
        "NOPERM",
        "DENIED",
        "MOVED",
        "ERR AUTH",
        "ERR syntax",
        "ERR invalid",
        "ERR value",
        "ERR unknown",
        "ERR Protocol",
        "ERR wrong number",
        "ERR SELECT",
        "ERR DB index",
        "ERR The user exec",
        "ERR Error running",
        "ERR ACL",
        "ERR Unknown",
        "READONLY",
    };
    for (size_t i = 0; i < COUNT_OF(beginnings); i++)
        if (bytes_start_with(error, beginnings[i]))
            return true;
    return false;
}

void connection_note_refusal(struct connection *connection, const redisReply *reply)
{
    bool is_error = reply->type == REDIS_REPLY_ERROR;
    (void)snprintf(connection->failure, FAILURE_SIZE, "%s",
                   is_error ? reply->str : "the answer makes no sense");
    connection->failure_kind = is_error && !is_lasting(reply_text(reply)) ? FAILURE_PASSING : FAILURE_LASTING;
}

/* The handshake */

static void refuse(struct connection *connection, const char *cause)
{
    (void)snprintf(connection->failure, FAILURE_SIZE, "%s", cause);
    connection->failure_kind = FAILURE_LASTING;
}

static bool expect_ok(struct connection *connection, const struct bytes *words, size_t count)
{
    redisReply *reply = exchange(connection, words, count);
    bool is_ok = reply && reply->type == REDIS_REPLY_STATUS;
    if (reply && !is_ok)
        connection_note_refusal(connection, reply);
    freeReplyObject(reply);
    return is_ok;
}

static bool sign_in(struct connection *connection)
{
    struct bytes user = bytes_of(connection->flags->user);
    struct bytes password = bytes_of(connection->flags->password);
    if (user.length > 0)
        return expect_ok(connection, (struct bytes[]){BYTES("AUTH"), user, password}, 3);
    return password.length == 0 || expect_ok(connection, (struct bytes[]){BYTES("AUTH"), password}, 2);
}

static bool select_database(struct connection *connection)
{
    char number[RESP_HEADER_SIZE];
    (void)snprintf(number, sizeof number, "%" PRIu64, connection->flags->database);
    return connection->flags->database == 0 ||
           expect_ok(connection, (struct bytes[]){BYTES("SELECT"), bytes_of(number)}, 2);
}

static enum server_kind kind_by_hello(const redisReply *hello)
{
    for (size_t i = 0; hello->type == REDIS_REPLY_ARRAY && i + 1 < hello->elements; i += 2) {
        struct bytes mode =
            bytes_is(reply_text(hello->element[i]), "mode") ? reply_text(hello->element[i + 1]) : BYTES("");
        if (bytes_is(mode, "cluster"))
            return SERVER_CLUSTER_NODE;
        if (bytes_is(mode, "standalone"))
            return SERVER_STANDALONE;
    }
    return SERVER_OTHER;
}

static bool is_unknown_command(const redisReply *reply)
{
    return bytes_start_with(reply_text(reply), "ERR unknown");
}

/* Neither question takes a right, or a node behind the proxy. Returns SERVER_NOT_MET after a failure. */
static enum server_kind identify(struct connection *connection)
{
    redisReply *help = exchange(connection, (struct bytes[]){BYTES("PROXY"), BYTES("HELP")}, 2);
    redisReply *hello = NULL;
    enum server_kind kind = SERVER_NOT_MET;
    if (help && help->type == REDIS_REPLY_ARRAY)
        kind = SERVER_PROXY;
    else if (help && !is_unknown_command(help) && !bytes_start_with(reply_text(help), "NOPERM"))
        connection_note_refusal(connection, help);
    else if (help)
        hello = exchange(connection, (struct bytes[]){BYTES("HELLO"), BYTES("2")}, 2);

    if (hello && bytes_start_with(reply_text(hello), "NOAUTH"))
        refuse(connection, "NOAUTH Authentication required."); /* Its own words are about HELLO. */
    else if (hello)
        kind = kind_by_hello(hello);
    freeReplyObject(help);
    freeReplyObject(hello);
    return kind;
}

/* A cursor means nothing to another kind of server, and --unlink is not for every kind. */
static bool is_same_kind(struct connection *connection)
{
    enum server_kind kind = identify(connection);
    enum server_kind first = SERVER_NOT_MET;
    if (kind == SERVER_NOT_MET)
        return false;
    if (atomic_compare_exchange_strong(&first_kind, &first, kind) || first == kind)
        return true;
    fail(connection, "another kind of server answers there now, such as a node in the place of respan");
    connection->failure_kind = FAILURE_LASTING;
    return false;
}

enum server_kind connection_server_kind(void)
{
    return first_kind;
}

/* A replica that is behind, or whose slot is moving, would pass a key off as vanished. An older proxy does
 * not know the command. */
static bool keep_to_primaries(struct connection *connection)
{
    if (first_kind != SERVER_PROXY)
        return true;
    redisReply *reply = exchange(connection, (struct bytes[]){BYTES("PROXY"), BYTES("PRIMARY")}, 2);
    bool is_settled = reply && (reply->type == REDIS_REPLY_STATUS || is_unknown_command(reply));
    if (reply && !is_settled)
        connection_note_refusal(connection, reply);
    freeReplyObject(reply);
    return is_settled;
}

bool connection_open(struct connection *connection)
{
    if (connection->reader ||
        (open_transport(connection) && sign_in(connection) && select_database(connection) &&
         is_same_kind(connection) && keep_to_primaries(connection)))
        return true;
    connection_close(connection);
    return false;
}

redisReply *connection_call(struct connection *connection, const struct bytes *words, size_t count)
{
    return connection_open(connection) ? exchange(connection, words, count) : NULL;
}
