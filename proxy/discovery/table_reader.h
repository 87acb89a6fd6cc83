/* Fetches a node's command table when it runs an edition that is not known, or has restarted. */
#pragma once

#include "cluster/flow.h"
#include "cluster/lane.h"
#include "discovery/editions.h"

/* What tells one edition from another. */
#define EDITION_COMMANDS "*1\r\n$5\r\nHELLO\r\n*2\r\n$7\r\nCOMMAND\r\n$5\r\nCOUNT\r\n"

enum {
    EDITION_REPLIES = 2
};

struct table_reader;

/* After a fetch from that node, whatever came of it. */
typedef void table_read(struct table_reader *reader, struct node *node);

struct table_reader {
    struct editions editions;
    struct flow flow; /* has at most one call */
    struct lane *lane;
    table_read *done;
    uint64_t fetched;  /* the edition that was last asked for */
    bool has_put_off;  /* another one, which was seen meanwhile */
    char trouble[256]; /* why a node's table was last of no use */
};

/* The lane is the owner's, and its shared links must be signed in. */
void table_reader_init(struct table_reader *reader, struct lane *lane, const struct catalog_rules *rules,
                       table_read *done);

/* Takes a node's replies to EDITION_COMMANDS. They came on `link`, whose node may be a seed that stands for
 * it. */
void table_reader_check(struct table_reader *reader, const struct link *link, struct node *node,
                        struct bytes replies);

static inline bool table_reader_is_fetching(const struct table_reader *reader)
{
    return reader->flow.order.count > 0;
}
