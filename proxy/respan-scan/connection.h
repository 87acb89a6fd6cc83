/* One connection to the proxy, which opens when it is needed. hiredis writes the commands and reads the
 * replies; the transport is ours, because hiredis has no TLS before 1.0. */
#pragma once

#include "respan-scan/flags.h"

#include <hiredis/hiredis.h>
#include <openssl/ssl.h>

enum {
    FAILURE_SIZE = 512
};

struct connection {
    const struct flags *flags;
    SSL_CTX *tls; /* borrowed; NULL for plain text */
    int fd;
    SSL *session;
    redisReader *reader; /* NULL while closed */
    int64_t deadline_us;
    char failure[FAILURE_SIZE];
};

void connection_init(struct connection *connection, const struct flags *flags, SSL_CTX *tls);

/* Connects and signs in if need be. Returns the reply, or the error that refused the sign-in; release it with
 * freeReplyObject. Returns NULL with `failure` set if there was no reply in time, or a stop was requested. */
redisReply *connection_call(struct connection *connection, int count, const char **words);

void connection_close(struct connection *connection);
