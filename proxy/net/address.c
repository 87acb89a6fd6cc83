#include "net/address.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>
#include <strings.h>
#include <sys/un.h>

static const char *parse_path(struct bytes path, struct address *out)
{
    struct sockaddr_un socket_address;
    if (path.length == 0)
        return "the socket's path is missing";
    if (!bytes_to_string(path, out->host, sizeof socket_address.sun_path))
        return "the path is too long for a Unix socket";
    return NULL;
}

static bool is_name(const char *host)
{
    for (; *host; host++)
        if (!isalnum((unsigned char)*host) && !strchr(".-_", *host))
            return false;
    return true;
}

/* A link-local address may name its interface after a percent sign. */
static bool is_ipv6(const char *host)
{
    struct bytes zone = bytes_of(host);
    char plain[INET6_ADDRSTRLEN];
    struct in6_addr binary;
    return bytes_to_string(bytes_split(&zone, '%'), plain, sizeof plain) &&
           inet_pton(AF_INET6, plain, &binary) == 1 && is_name(zone.data);
}

const char *address_parse_host(struct bytes text, struct address *out)
{
    bool bracketed = bytes_start_with(text, "[") && text.data[text.length - 1] == ']';
    if (bracketed)
        text = (struct bytes){text.data + 1, text.length - 2};
    if (text.length == 0)
        return "the host is missing; write 127.0.0.1:PORT for this machine alone";
    if (!bytes_to_string(bytes_is(text, "*") ? BYTES("0.0.0.0") : text, out->host, HOST_SIZE))
        return "the host name is too long";
    if (bracketed)
        return is_ipv6(out->host) ? NULL : "that is not an IPv6 address";
    if (is_ipv6(out->host))
        return "an IPv6 address needs brackets, as in [::1]:7000";
    if (!is_name(out->host))
        return "a host name has only letters, digits, dots, hyphens and underscores";

    /* Resolvers would read 10.1 or 010.0.0.1 as some other address than was meant. */
    struct in_addr binary;
    bool numeric = out->host[strspn(out->host, "0123456789.")] == '\0';
    return numeric && inet_pton(AF_INET, out->host, &binary) != 1 ? "that is not an IPv4 address" : NULL;
}

const char *address_parse(struct bytes text, struct address *out)
{
    *out = (struct address){0};
    uint64_t port = 0;
    if (bytes_start_with(text, "/"))
        return parse_path(text, out);
    if (bytes_start_with(text, "unix:") && !bytes_to_uint64(bytes_skip(text, strlen("unix:")), &port))
        return parse_path(bytes_skip(text, strlen("unix:")), out);
    if (bytes_contain(text, "://"))
        return "write HOST:PORT, not a URL";

    const char *colon = text.length > 0 ? memrchr(text.data, ':', text.length) : NULL;
    if (!colon || text.data[text.length - 1] == ']')
        return "write HOST:PORT, as in 127.0.0.1:7000";
    struct bytes host = {text.data, (size_t)(colon - text.data)};
    if (!bytes_to_uint64(bytes_skip(text, host.length + 1), &port) || port == 0 || port > UINT16_MAX)
        return "the port must be a number from 1 to 65535";
    out->port = (uint16_t)port;
    return address_parse_host(host, out);
}

const char *address_format(const struct address *address, char out[ADDRESS_TEXT_SIZE])
{
    if (address_is_unix(address))
        (void)snprintf(out, ADDRESS_TEXT_SIZE, "%s%s", address->host[0] == '/' ? "" : "unix:", address->host);
    else if (strchr(address->host, ':'))
        (void)snprintf(out, ADDRESS_TEXT_SIZE, "[%s]:%u", address->host, address->port);
    else
        (void)snprintf(out, ADDRESS_TEXT_SIZE, "%s:%u", address->host, address->port);
    return out;
}

bool address_equal(const struct address *a, const struct address *b)
{
    if (a->port != b->port)
        return false;
    return (address_is_unix(a) ? strcmp(a->host, b->host) : strcasecmp(a->host, b->host)) == 0;
}

bool address_is_numeric(const struct address *address)
{
    struct in_addr ipv4;
    return inet_pton(AF_INET, address->host, &ipv4) == 1 || is_ipv6(address->host);
}

bool address_is_local(const struct address *address)
{
    struct in_addr ipv4;
    struct in6_addr ipv6;
    if (inet_pton(AF_INET, address->host, &ipv4) == 1)
        return ntohl(ipv4.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    if (inet_pton(AF_INET6, address->host, &ipv6) == 1)
        return IN6_IS_ADDR_LOOPBACK(&ipv6) ||
               (IN6_IS_ADDR_V4MAPPED(&ipv6) && ipv6.s6_addr[12] == IN_LOOPBACKNET);
    return address_is_unix(address) || strcasecmp(address->host, "localhost") == 0;
}
