/* Transactions and watches. */
#include "commands/transaction/transaction.h"
#include "commands/transaction/watch.h"
#include "session/family.h"

enum {
    CONTROL = TRAIT_ALONE | TRAIT_NOT_QUEUED,
};

static const struct builtin rows[] = {
    /* Even a refused EXEC ends the transaction that the probe has begun. */
    {"multi", WAY_LOCAL, transaction_multi, .traits = TRAIT_NOT_QUEUED,
     .right = RIGHT("MULTI", .closing = "EXEC")},
    {"discard", WAY_LOCAL, transaction_discard, .traits = CONTROL},
    {"exec", WAY_PRIVATE, transaction_exec, .traits = CONTROL, .note = "Atomic on one slot."},
    {"watch", WAY_PRIVATE, watch_watch, .traits = CONTROL,
     .note =
         "EXEC also aborts if the slot moves, its node is lost, or the client changes its user or protocol."},
    {"unwatch", WAY_LOCAL, watch_unwatch, .traits = TRAIT_ALONE | TRAIT_RIDES, .right = RIGHT("UNWATCH")},
};

static struct feature *const features[] = {&transaction_feature, &watch_feature};

const struct family transaction_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
