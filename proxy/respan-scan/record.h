/* What is known of one key. */
#pragma once

#include "base/bytes.h"

/* A set of these is an `unsigned`. */
enum record_field {
    RECORD_KEY = 1 << 0, /* always there */
    RECORD_TYPE = 1 << 1,
    RECORD_TTL = 1 << 2,
    RECORD_SIZE = 1 << 3,
    RECORD_LENGTH = 1 << 4,
    RECORD_SLOT = 1 << 5,
    RECORD_NODE = 1 << 6,
};

enum {
    RECORD_FIELDS = 7,
    RECORD_NO_TTL = -1,
    RECORD_NO_LENGTH = -1,
};

/* Only the fields that were asked for have a meaning. The bytes are borrowed. */
struct record {
    struct bytes key;
    struct bytes type; /* as TYPE names it; a module may add any name */
    int64_t ttl_ms;    /* or RECORD_NO_TTL */
    uint64_t size;     /* MEMORY USAGE */
    int64_t length;    /* a string's bytes or a collection's elements; RECORD_NO_LENGTH for a module's type */
    uint16_t slot;
    struct bytes node; /* host:port of the primary that owns the slot; empty if none is known */
};
