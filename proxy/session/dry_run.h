/* Finds out whether a user may run a command that has no form without cost, such as KEYS or MONITOR.
 *
 *     ACL DRYRUN, as the proxy's user --- allowed ---> HELLO, as the user: its name alone proves nothing
 *           |
 *           +-- not to be had --> MULTI, the command, DISCARD, as the user and on a private link
 */
#pragma once

#include "session/identity.h"

enum dry_run_verdict {
    DRY_RUN_ALLOWED,
    DRY_RUN_DENIED,
    DRY_RUN_UNANSWERED,
};

/* The caller embeds it, and fills in the first group. */
struct dry_run {
    struct flow *flow;
    const struct right *right;
    int32_t database;
    /* Runs later, once. `error` is lent, and fit for the client. */
    void (*done)(struct dry_run *run, enum dry_run_verdict verdict, struct bytes error);

    struct identity *identity; /* NULL unless it is under way */
    int64_t deadline_us;
};

void dry_run_start(struct dry_run *run, struct identity *identity);

/* Takes one that is not under way too. */
void dry_run_cancel(struct dry_run *run);
