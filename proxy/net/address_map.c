#include "net/address_map.h"

#include <arpa/inet.h>
#include <strings.h>

static const char *parse_side(struct bytes text, struct address *out)
{
    if (text.length == 0)
        return "write ANNOUNCED=REACHABLE, as in 172.18.0.2:6379=127.0.0.1:7000";
    if (bytes_start_with(text, "*"))
        return "there are no wildcards; name each host";
    struct bytes port = text;
    bytes_split(&port, ':');
    if (text.data[0] != '[' && bytes_contain(port, ":") && !bytes_contain(text, "/"))
        return "an IPv6 address needs brackets, as in [::1] or [::1]:7000";
    bool has_port = bytes_contain(text, ":") && text.data[text.length - 1] != ']';
    *out = (struct address){0};
    const char *cause = has_port ? address_parse(text, out) : address_parse_host(text, out);
    return !cause && has_port && address_is_unix(out) ? "cluster nodes are reached over TCP" : cause;
}

/* An IPv6 address has many spellings. */
static bool is_same_host(const char *a, const char *b)
{
    struct in6_addr first;
    struct in6_addr second;
    if (inet_pton(AF_INET6, a, &first) == 1 && inet_pton(AF_INET6, b, &second) == 1)
        return IN6_ARE_ADDR_EQUAL(&first, &second);
    return strcasecmp(a, b) == 0;
}

static const struct address *find(const struct address_map *map, const char *host, uint16_t port)
{
    for (const struct address_mapping *entry = map->entries; entry < map->entries + map->count; entry++)
        if (entry->announced.port == port && is_same_host(entry->announced.host, host))
            return &entry->reachable;
    return NULL;
}

const char *address_map_add(struct address_map *map, struct bytes announced, struct bytes reachable)
{
    _Static_assert(ADDRESS_MAP_MAX_ENTRIES == 512, "the message below has the number");
    if (map->count == ADDRESS_MAP_MAX_ENTRIES)
        return "the map takes at most 512 entries";
    struct address_mapping *entry = &map->entries[map->count];
    const char *cause = parse_side(announced, &entry->announced);
    cause = cause ? cause : parse_side(reachable, &entry->reachable);
    if (!cause && find(map, entry->announced.host, entry->announced.port))
        cause = "that address is mapped twice; remove one of the two";
    map->count += !cause;
    return cause;
}

static void format_side(const struct address *address, struct buffer *out)
{
    bool is_ipv6 = strchr(address->host, ':');
    buffer_printf(out, "%s%s%s", is_ipv6 ? "[" : "", address->host, is_ipv6 ? "]" : "");
    if (address->port != 0)
        buffer_printf(out, ":%u", address->port);
}

void address_map_format(const struct address_map *map, struct buffer *out)
{
    for (size_t i = 0; i < map->count; i++) {
        buffer_append(out, bytes_of(i > 0 ? ", " : ""));
        format_side(&map->entries[i].announced, out);
        buffer_append(out, BYTES("="));
        format_side(&map->entries[i].reachable, out);
    }
}

bool address_map_apply(const struct address_map *map, const struct address *announced, const char *ip,
                       struct address *out)
{
    uint16_t port = announced->port;
    const struct address *found = find(map, announced->host, port);
    found = found ? found : find(map, ip, port);
    found = found ? found : find(map, announced->host, 0);
    found = found ? found : find(map, ip, 0);
    *out = found ? *found : *announced;
    out->port = out->port != 0 ? out->port : port;
    return found != NULL;
}
