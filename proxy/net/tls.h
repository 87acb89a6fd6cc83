/* OpenSSL contexts and sessions, for TLS 1.2 and later. A context may be shared between threads. */
#pragma once

#include "base/buffer.h"

#include <openssl/ssl.h>

enum tls_peer_check {
    TLS_PEER_IGNORED,
    TLS_PEER_OPTIONAL,
    TLS_PEER_REQUIRED
};

/* An empty name is a file that was not given. With no `ca_file`, the system's authorities are trusted. */
struct tls_settings {
    bool accepts; /* the server's side */
    const char *cert_file, *key_file, *ca_file;
    enum tls_peer_check peer_check;
};

/* Returns NULL after appending a line to `errors`. Release with SSL_CTX_free. */
SSL_CTX *tls_context_new(const struct tls_settings *settings, struct buffer *errors);

/* The handshake happens in the first reads and writes. Either returns NULL if OpenSSL has no memory. */
SSL *tls_accept(SSL_CTX *context, int fd);

/* The peer's certificate must be for `name`, a host name or an IP address. */
SSL *tls_connect(SSL_CTX *context, int fd, const char *name);

/* Lets the certificate be for a second name instead, which must outlast the session. */
void tls_allow_name(SSL *session, const char *name);

/* A static phrase for the failure that just happened on this thread. */
const char *tls_failure(const SSL *session);
