/* One connection to the proxy, which opens when it is needed. hiredis reads the replies; the transport is
 * ours, because hiredis has no TLS before 1.0. */
#pragma once

#include "respan-scan/flags.h"

#include <hiredis/hiredis.h>
#include <openssl/ssl.h>

enum {
    FAILURE_SIZE = 512
};

enum failure_kind {
    FAILURE_NO_REPLY,
    FAILURE_PASSING, /* an error that waiting may mend */
    FAILURE_LASTING, /* one about the request, the user or the server */
};

enum server_kind {
    SERVER_NOT_MET,
    SERVER_PROXY,
    SERVER_STANDALONE,
    SERVER_CLUSTER_NODE,
    SERVER_OTHER, /* it does not say */
};

struct connection {
    const struct flags *flags;
    SSL_CTX *tls; /* borrowed; NULL for plain text */
    int fd;
    SSL *session;
    redisReader *reader; /* NULL while closed */
    int64_t deadline_us;
    bool lingers;            /* after a stop, it still waits a little for replies */
    int64_t linger_until_us; /* 0 until then */
    enum failure_kind failure_kind;
    char failure[FAILURE_SIZE];
};

void connection_init(struct connection *connection, const struct flags *flags, SSL_CTX *tls);

/* Unless it is open: connects, signs in, selects the database, sees that the server is of the same kind as
 * the first one, and turns replica reads off. If any of that fails it stays closed, so no command ever runs
 * in the wrong place. */
bool connection_open(struct connection *connection);

/* What the connections of this process lead to. */
enum server_kind connection_server_kind(void);

/* On an open connection. If there is no progress in time, or a stop is requested, these two set `failure` and
 * close it. Release the reply with freeReplyObject. */
bool connection_send(struct connection *connection, struct bytes commands);
redisReply *connection_receive(struct connection *connection);

/* All three, for one command. The reply may be an error. */
redisReply *connection_call(struct connection *connection, const struct bytes *words, size_t count);

/* Makes `reply` the failure, where it is an error or otherwise not what was asked for. */
void connection_note_refusal(struct connection *connection, const redisReply *reply);

void connection_close(struct connection *connection);

/* Of a string, a status or an error; otherwise empty. */
static inline struct bytes reply_text(const redisReply *reply)
{
    return reply->str ? (struct bytes){reply->str, reply->len} : BYTES("");
}
