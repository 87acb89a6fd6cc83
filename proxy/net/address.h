/* Where to listen or connect: a host and port, or the path of a Unix socket. No I/O. */
#pragma once

#include "base/bytes.h"

enum {
    HOST_SIZE = 256,
    ADDRESS_TEXT_SIZE = HOST_SIZE + 16,
};

struct address {
    char host[HOST_SIZE]; /* a name, an IP address without brackets, or a path */
    uint16_t port;        /* 0 for a Unix socket */
};

/* Reads `host:port`, `[ipv6]:port`, `/path` or `unix:path`. Returns NULL, or a static phrase
 * for the cause. */
const char *address_parse(struct bytes text, struct address *out);

/* Likewise for `host` or `[ipv6]` alone. It leaves the port as it is. */
const char *address_parse_host(struct bytes text, struct address *out);

/* Writes what address_parse reads, and returns `out`. */
const char *address_format(const struct address *address, char out[ADDRESS_TEXT_SIZE]);

bool address_equal(const struct address *a, const struct address *b);

/* Whether its host is an IP address. */
bool address_is_numeric(const struct address *address);

/* Whether only this machine can reach it: 127.0.0.0/8, ::1, localhost or a Unix socket. */
bool address_is_local(const struct address *address);

static inline bool address_is_unix(const struct address *address)
{
    return address->port == 0;
}
