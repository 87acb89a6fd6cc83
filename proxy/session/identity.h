/* A user and password that a node has accepted, with the lanes on which nodes see that user.
 * A worker's clients that sign in alike share one. */
#pragma once

#include "session/worker_state.h"

/* What a node last said of one right. */
struct verdict {
    const struct right *right;
    int64_t expires_us;
    struct slice denial; /* empty if it was allowed */
};

struct identity {
    struct worker_state *worker;
    struct list in_worker;
    size_t references;
    char *name;
    struct buffer sign_in; /* the AUTH command */
    struct lane lanes[2];
    struct verdict *verdicts;
    size_t verdict_count;
    int64_t released_us;
    struct password_check check;
    bool revoked;
};

struct identity *identity_new_anonymous(struct worker_state *worker);

/* For credentials that a node has just accepted. Returns a reference, or NULL if there are too many users. */
struct identity *identity_get(struct worker_state *worker, struct bytes name, struct bytes password);

static inline struct identity *identity_retain(struct identity *identity)
{
    identity->references++;
    return identity;
}

/* Its links stay for a while, for clients that connect once per request. */
void identity_release(struct identity *identity);

static inline struct lane *identity_lane(struct identity *identity, int protocol)
{
    return &identity->lanes[protocol - 2];
}

/* Both are valid until the next is added. The first returns NULL if no node has been asked. */
struct verdict *identity_find_verdict(const struct identity *identity, const struct right *right);
struct verdict *identity_add_verdict(struct identity *identity, const struct right *right);

/* A node lets a disabled user's open connections be, and links outlive clients. So this asks again for each
 * identity in use, closes the clients of one that is refused, and drops those long unused. */
void identities_check(struct worker_state *worker);

void identities_destroy(struct worker_state *worker);
