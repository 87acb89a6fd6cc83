/* The largest keys so far. No I/O. */
#pragma once

#include "respan-scan/record.h"

enum {
    LARGEST_COUNT = 100,
    LARGEST_KEY_SIZE = 16 * 1024,
};

struct large_key {
    struct record record; /* with at most the first LARGEST_KEY_SIZE bytes of the key */
    size_t key_length;
    uint64_t hash;
    char storage[];
};

/* Zeroed, it is ready. It owns the keys, which are in descending order of size. */
struct largest {
    struct large_key *keys[LARGEST_COUNT];
    size_t count;
};

void largest_free(struct largest *largest);

/* Copies the record if it belongs here. `hash` is of its key, which is kept only once. */
void largest_offer(struct largest *largest, const struct record *record, uint64_t hash);
