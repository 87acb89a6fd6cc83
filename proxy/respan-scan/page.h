/* One call of SCAN, for the next keys of a part. */
#pragma once

#include "respan-scan/shards.h"

struct key_page {
    struct buffer keys; /* RESP strings; the caller frees them, also after a failure */
    uint64_t rest;      /* what is left of the part, or 0 */
    bool may_repeat;    /* the proxy has gone back over keys */
};

/* `out` is zeroed. If the part's first slot is left out instead, the page is empty and `rest` lies behind it.
 * Fails as retry_pipeline does. */
bool page_request(struct connection *connection, struct shards *shards, uint64_t part, struct key_page *out);

/* The share of the part that is done, from 0 to 1, or negative if the server does not tell. Never retried. */
double page_progress(struct connection *connection, uint64_t part);
