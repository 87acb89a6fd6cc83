/* Where to reach nodes that announce an address which means nothing here, as behind NAT. No I/O. */
#pragma once

#include "base/buffer.h"
#include "net/address.h"

enum {
    ADDRESS_MAP_MAX_ENTRIES = 512
};

/* A port of 0 was left out. On the left it matches any, and on the right it keeps the announced one. */
struct address_mapping {
    struct address announced, reachable;
};

struct address_map {
    size_t count;
    struct address_mapping entries[ADDRESS_MAP_MAX_ENTRIES];
};

/* Each side is `host`, `host:port`, `[ipv6]` or `[ipv6]:port`. Returns NULL, or a static phrase for the
 * cause. */
const char *address_map_add(struct address_map *map, struct bytes announced, struct bytes reachable);

/* Appends the entries as `ANNOUNCED=REACHABLE, ...`. */
void address_map_format(const struct address_map *map, struct buffer *out);

/* Sets `out` to where a node is reached that announces `announced` and also `ip`, which may be empty. Returns
 * whether an entry matched. One with a port beats one without, and then the name beats the IP address. */
bool address_map_apply(const struct address_map *map, const struct address *announced, const char *ip,
                       struct address *out);
