/* The first exchange on a link: who answers, and as whom the link is to speak. No I/O. */
#pragma once

#include "base/buffer.h"
#include "cluster/link.h"

#define NO_CLUSTER "cluster support disabled" /* in a standalone server's answer to CLUSTER */
#define OWN_USER_REFUSED "refused the proxy's own user; check user and password in [cluster]"
#define ERROR_NO_AUTH "NOAUTH Authentication required."
#define ERROR_ANONYMOUS_USER \
    ERROR_NO_AUTH " A node refused anonymous_user in [proxy]; check that user and its password"

enum handshake_verdict {
    HANDSHAKE_FINE,
    HANDSHAKE_FAILED,  /* the node is not ready, or not the one that was meant */
    HANDSHAKE_REFUSED, /* the node will not have this user; trying again is of no use */
};

/* Notes in the link which steps it needs. */
void handshake_plan(struct link *link);

/* Appends the next round of commands, once the last has been answered. An AUTH always begins a round. */
void handshake_write(struct link *link, struct buffer *out);

/* Takes the next reply. For FAILED `cause` gets a phrase with a NUL after it; for REFUSED, an error for the
 * client. */
enum handshake_verdict handshake_read(struct link *link, struct bytes reply, struct buffer *cause);

/* Appends an AUTH for the proxy's own user, if it has a password. Returns whether it did. */
bool handshake_sign_in_proxy(const struct config *config, struct buffer *out);

/* If so, a node may take a new link for the user that the certificate names. */
static inline bool handshake_shows_certificate(const struct config *config)
{
    return config->cluster.tls && config->cluster.tls_cert_file[0];
}

void handshake_write_select(int32_t database, struct buffer *out);

/* As much of a node's answer to AUTH as may go to the log or to other clients: a known phrase, or else its
 * code. The rest may quote the password. */
struct bytes handshake_quote_verdict(struct bytes text);
