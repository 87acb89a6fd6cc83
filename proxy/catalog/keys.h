/* Finds a command's keys by the key specifications that nodes publish. No I/O. */
#pragma once

#include "cluster/slot.h"
#include "resp/value.h"

enum {
    MAX_KEY_SPECS = 8
};

struct store_syntax;

struct key_spec {
    char keyword[24]; /* if set, the search begins after this word */
    int32_t start;    /* where the keys, or the search for the keyword, begin; negative counts from the end */
    bool counted;     /* a word states how many keys there are */
    int32_t count_at, first; /* if counted: that word and the first key, relative to the beginning */
    int32_t last, divisor;   /* if not: the last key, likewise or from the end; their share of the rest */
    int32_t step;
    bool writes;
    const struct store_syntax *store; /* if set, the one key is the value of the last option that stores */
};

struct key_specs {
    struct key_spec items[MAX_KEY_SPECS];
    size_t count;
    bool incomplete; /* there may be keys that these do not find */
    bool is_exact;   /* these find every word that is a key and no other, and tell which are written */
    bool first_only; /* the one key is the first argument, as for most commands */
};

/* Reads the key specifications in the entry of COMMAND for `name`, which is in lower case. */
void keys_read_specs(const char *name, struct resp_value specs, struct key_specs *out);

/* Start with the first three fields set and the rest zero. */
struct key_walk {
    const struct key_specs *specs;
    const struct bytes *words;
    size_t count;
    size_t spec;
    int64_t next, end, step;
};

/* The index of the next key among the words, or 0. Keys that a malformed command lacks are passed over. */
size_t keys_next(struct key_walk *walk);

/* Of the key that keys_next has just found. */
static inline bool keys_is_written(const struct key_walk *walk)
{
    return walk->specs->items[walk->spec - 1].writes;
}

/* Whether a walk finds just the keys that any node would. Servers differ over a second STORE. */
bool keys_are_certain(const struct key_specs *specs, const struct bytes *words, size_t count);

struct key_summary {
    size_t count;
    uint16_t slot; /* of the first key */
    bool crosses_slots;
    uint64_t signature; /* the same for the same list of keys */
};

struct key_summary keys_summarise(const struct key_specs *specs, const struct bytes *words, size_t count);

/* Finds the first key, and the first that lies in another slot. Fails if there is none. */
bool keys_find_conflict(const struct key_specs *specs, const struct bytes *words, size_t count,
                        struct bytes out[2]);
