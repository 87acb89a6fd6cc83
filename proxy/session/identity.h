/* A user and password that a node has accepted, with the lanes on which nodes see that user.
 * A worker's clients that sign in alike share one. */
#pragma once

#include "base/table.h"
#include "session/worker_state.h"

/* What a node last said of one right. */
struct verdict {
    const struct right *right;
    int64_t expires_us;
    struct slice denial; /* empty if it was allowed */
};

/* It is made when it is first needed, and lasts as long as its identity. */
struct user_lane {
    struct lane lane;
    struct identity *identity;
    int64_t selectable_until_us; /* a node has lately let the user select its database */
    uint64_t key;
    struct table_entry entry;
    struct list in_identity;
};

struct identity {
    struct worker_state *worker;
    struct list in_worker;
    size_t references;
    char *name;
    struct buffer sign_in; /* the AUTH command */
    enum lane_user user;
    struct list lanes;
    struct table lanes_by_options;
    struct verdict *verdicts;
    size_t verdict_count;
    int64_t released_us;
    struct password_check check;
    bool revoked;
};

/* For the users that do not sign in with a client's password. */
struct identity *identity_new_standing(struct worker_state *worker, enum lane_user user, const char *name);

/* These two are for such an identity. The first concerns new links, and returns whether the password differs.
 * After the second it is freed once it is unused. */
bool identity_set_password(struct identity *identity, struct bytes password);
void identity_retire(struct identity *identity);

/* For credentials that a node has just accepted. Returns a reference, or NULL if there are too many users. */
struct identity *identity_get(struct worker_state *worker, struct bytes name, struct bytes password);

static inline struct identity *identity_retain(struct identity *identity)
{
    identity->references++;
    return identity;
}

/* Its links stay for a while, for clients that connect once per request. */
void identity_release(struct identity *identity);

/* Returns NULL if it has not been needed yet. */
struct user_lane *identity_find_lane(const struct identity *identity, struct lane_options options);

/* The database must be one that a node has, since that is all that bounds the lanes. */
struct lane *identity_lane(struct identity *identity, struct lane_options options);

/* For a lane that identity_lane has given. */
static inline struct user_lane *user_lane_of(struct lane *lane)
{
    return CONTAINER_OF(lane, struct user_lane, lane);
}

/* With sign_in_check = 0, a password may expire while its clients go on, so links are opened ahead of need.
 * The first opens those for a client with these options. The last makes up for lost links and new nodes,
 * until the password is refused. With any other setting they do nothing. */
void identity_open_links(struct identity *identity, struct lane_options options);
bool identity_is_opening_links(const struct identity *identity);
void identity_replace_links(struct identity *identity);

/* Both are valid until the next is added. The first returns NULL if no node has been asked. */
struct verdict *identity_find_verdict(const struct identity *identity, const struct right *right);
struct verdict *identity_add_verdict(struct identity *identity, const struct right *right);

/* A node lets a disabled user's open connections be, and links outlive clients. So this asks again for each
 * identity in use, and closes the clients of one that is refused. */
void identities_check(struct worker_state *worker);

/* Drops those long unused. Call about once a second. */
void identities_tidy(struct worker_state *worker);

void identities_destroy(struct worker_state *worker);
