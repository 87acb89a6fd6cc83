/* Puts passwords to the nodes. Each AUTH has a link to itself while it is under way, so its verdict can be no
 * other's. A few links work side by side, and those who wait with the same AUTH share one verdict. */
#pragma once

#include "cluster/flow.h"

struct passwords {
    struct lane lane;
    struct flow flow;
    struct list waiting;    /* trials that have not been sent, oldest first */
    struct table by_digest; /* the same */
};

/* The caller embeds it, zeroed. */
struct password_check {
    struct list in_trial;
    struct password_trial *trial; /* NULL unless it is under way */
    void (*done)(struct password_check *check, const struct answer *answer);
};

/* Whether a node gave the answer. One that refuses the proxy's user gives it in a new link's handshake. */
static inline bool password_is_judged(const struct answer *answer)
{
    return answer->outcome == OUTCOME_REPLY || bytes_start_with(answer->reply.bytes, "-WRONGPASS");
}

void passwords_init(struct passwords *passwords, struct router *router);

/* Every check must have ended. */
void passwords_destroy(struct passwords *passwords);

/* `done` runs later, with a node's answer to an `auth` that was sent after this call. */
void password_check_start(struct passwords *passwords, struct password_check *check, struct bytes auth,
                          void (*done)(struct password_check *check, const struct answer *answer));

/* Takes one that is not under way too. */
void password_check_cancel(struct password_check *check);
