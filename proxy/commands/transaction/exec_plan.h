/* What an EXEC has to do: its commands, divided into stages, and each stage into one call per slot. No I/O.
 *
 * Usually there is one stage: MULTI, the commands and EXEC, sent to one slot as one call, which is atomic.
 * Commands that touch no data but that no node can run for the proxy, such as CLIENT SETNAME, follow as
 * steps. With cross_slot_transactions = split, a stage is one such call for each slot, and commands that see
 * the whole cluster's data are steps between stages. A SELECT is a step too; the calls around it select for
 * themselves. */
#pragma once

#include "commands/transaction/transaction.h"

/* One call's entries. */
struct batch {
    uint32_t first, last, count;
    uint32_t hidden; /* commands that the proxy adds, whose results are not the client's */
    uint16_t slot;
    struct watch *watch;
    bool switches;  /* between databases */
    bool is_proven; /* its watch's node has been asked whether it has them all */
    bool sent;
};

struct exec_plan {
    struct entry *entries; /* the transaction's */
    size_t count;
    size_t stage_end;      /* where the divider is, if there is one */
    struct batch *batches; /* the stage's, with room for one more for each watch */
    size_t batch_count;
};

/* The transaction must outlast it. */
void exec_plan_init(struct exec_plan *plan, const struct session *session, struct transaction *transaction);

/* The entries' replies are the caller's. */
void exec_plan_destroy(struct exec_plan *plan);

/* Makes the batches of the stage that begins at `start`. Watches belong to the first stage, and lead it. */
void exec_plan_next_stage(struct exec_plan *plan, const struct session *session, size_t start);
