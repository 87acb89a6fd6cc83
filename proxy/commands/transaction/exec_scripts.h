/* EVALSHA inside a transaction. A script that the node lacks cannot be sent after the fact, so the first use
 * of each in a call travels as EVAL. A guard goes before it: an EVALSHA of no script with the same keys, so
 * that the node still aborts the transaction unless the user may run the command that the client sent. */
#pragma once

#include "base/table.h"
#include "commands/transaction/exec_plan.h"

/* To be inquired about before exec_scripts_init. */
extern const struct right right_to_eval, right_to_eval_ro;

/* Zeroed, it is ready. */
struct exec_scripts {
    struct table by_hash;
    struct used_script *last_added;
    bool may_eval, may_eval_ro;
    size_t room;            /* bytes of scripts that may yet be added */
    uint32_t call, in_call; /* the current call's number, and how many scripts it brings */
};

/* The plan's commands must outlast it. */
void exec_scripts_init(struct exec_scripts *scripts, struct session *session, const struct exec_plan *plan);
void exec_scripts_destroy(struct exec_scripts *scripts);

static inline void exec_scripts_begin_call(struct exec_scripts *scripts)
{
    scripts->call++;
    scripts->in_call = 0;
}

/* Appends the entry's guard and EVAL, and returns true; or nothing, if the entry is to go as it is. */
bool exec_scripts_rewrite(struct exec_scripts *scripts, struct worker_state *worker,
                          const struct entry *entry, struct buffer *out);
