/* The data that a transaction's watches and commands touch so far, and so whether it can still be atomic:
 * one slot, or else one command that spans the cluster. No I/O. */
#pragma once

#include "commands/transaction/entry.h"

struct footprint {
    uint16_t slot;    /* or NO_SLOT */
    struct slice key; /* one of that slot */
    bool spans_cluster, watches_cross_slots;
    bool may_split;       /* the setting, as it was at MULTI */
    struct slice refusal; /* once it is clear that EXEC cannot run */
};

/* Begins with the session's watches. */
void footprint_init(struct footprint *footprint, const struct session *session);
void footprint_destroy(struct footprint *footprint);

/* Fails, and sets the refusal if there is none yet, if the command does not fit. `key` is one of a keyed
 * entry's. */
bool footprint_add(struct footprint *footprint, struct session *session, const struct entry *entry,
                   const struct args *args, struct bytes key);
