/* One call of SSCAN, HSCAN or ZSCAN. No I/O: the caller routes each command by the key's slot.
 *
 * A node's cursor means nothing to another process, so the client's cursor carries a hash of the process that
 * issued it. If another one answers, the collection is begun again. */
#pragma once

#include "paging/cursor.h"
#include "paging/page.h"
#include "paging/query.h"

struct collection_scan {
    struct query query;
    struct buffer query_bytes;
    size_t most_bytes; /* a page stops growing here */
    struct cursor cursor;
    uint64_t start, position; /* the node's cursors */
    unsigned steps;
    bool to_the_end; /* it was begun again so often that only one long page can be sure to finish it */
    bool is_one_step;
    struct page page;
};

/* Reads a whole command. Fails if it has a mistake. */
bool collection_parse(const struct bytes *words, size_t count, struct query *out);

/* Copies the query. A cursor that is no collection's begins at the start: when in doubt, repeat. */
void collection_scan_init(struct collection_scan *scan, const struct query *query, size_t most_bytes);

/* Appends the next command. Send it in RESP2 or RESP3. */
void collection_scan_command(const struct collection_scan *scan, struct buffer *out);

/* Takes the answer of `process`. Either appends the client's reply to `out`, or returns false to ask for
 * another command. */
bool collection_scan_take(struct collection_scan *scan, struct bytes reply, uint64_t process,
                          struct buffer *out);

void collection_scan_free(struct collection_scan *scan);

/* Inside a transaction a node can be asked only once. These append the command that stands for the client's
 * `words`, and then the reply. Where the collection has to be begun again, that is an empty page. */
void collection_step_command(const struct bytes *words, size_t count, struct buffer *out);
void collection_step_reply(const struct bytes *words, size_t count, struct bytes reply, uint64_t process,
                           struct buffer *out);
