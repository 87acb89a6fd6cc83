/* Keeps the catalog in step with the nodes. An edition is the command table of one version of the server with
 * one set of modules. Each is fetched once, and the catalog joins those that owners of slots run. No I/O. */
#pragma once

#include "base/buffer.h"
#include "catalog/catalog.h"
#include "cluster/router.h"

enum {
    MAX_EDITIONS = 16,
    VERSION_SIZE = 32,
};

struct edition {
    uint64_t fingerprint;
    char version[VERSION_SIZE];
    struct buffer table; /* the reply to COMMAND; empty if the server is too old to be of use */
    int64_t seen_us;
    bool in_catalog;
};

struct editions {
    struct definitions *definitions;
    struct catalog *catalog; /* NULL until there is a table */
    struct edition items[MAX_EDITIONS];
    size_t count;
    bool is_stale; /* a table in the catalog has been replaced */
};

void editions_init(struct editions *editions, const struct catalog_rules *rules);

/* No catalog may be in use any more. */
void editions_destroy(struct editions *editions);

/* Of a node's replies to HELLO and COMMAND COUNT, either of which may be a refusal. 0 if it was busy or the
 * like. */
uint64_t edition_fingerprint(struct resp_value hello, struct resp_value count);

/* Notes that a node runs that edition. Returns NULL if it has yet to be fetched. */
const struct edition *editions_see(struct editions *editions, uint64_t fingerprint, int64_t now_us);

/* Copies `table`, in place of any that the edition had. Fails if too many others are in use. */
bool editions_add(struct editions *editions, uint64_t fingerprint, struct bytes version, struct bytes table,
                  int64_t now_us);

/* Makes a new catalog if the nodes' editions have changed, and frees those that are no longer seen. Returns
 * whether it made one. */
bool editions_review(struct editions *editions, const struct router *router);
