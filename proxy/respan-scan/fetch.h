/* Turns keys into records, in pipelines, and applies the filters. */
#pragma once

#include "respan-scan/record.h"
#include "respan-scan/shards.h"

enum {
    FETCH_MAX_KEYS = 1000,
    TYPE_SIZE = 32, /* a module's type has 9 characters */
};

/* One thread's. The caller sets the first three, and for each batch `count` and the records' keys. */
struct fetch {
    struct connection *connection;
    struct shards *shards;
    unsigned fields;

    size_t count;
    struct record records[FETCH_MAX_KEYS];
    char types[FETCH_MAX_KEYS][TYPE_SIZE];
    bool is_dropped[FETCH_MAX_KEYS];
};

/* Fills in the fields. Takes out the keys that have vanished, fail a filter or were left out with their node.
 * A key is never passed or dropped on an error: then this fails, as retry_pipeline does. */
bool fetch_records(struct fetch *fetch);
