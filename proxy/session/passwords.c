#include "session/passwords.h"

#include <openssl/sha.h>

enum {
    MAX_UNDER_WAY = 32 /* and so the most links to one node */
};

/* One AUTH, and the checks that wait for its verdict. */
struct password_trial {
    struct table_entry entry;
    struct list in_waiting, checks;
    struct passwords *passwords;
    struct call *call;
    unsigned char
        digest[SHA256_DIGEST_LENGTH]; /* compared in the password's place, so that timing tells nothing */
};

static void stop_waiting(struct password_trial *trial)
{
    table_remove(&trial->passwords->by_digest, &trial->entry);
    list_remove(&trial->in_waiting);
}

static void send_waiting(struct passwords *passwords)
{
    while (passwords->flow.order.count < MAX_UNDER_WAY && !list_is_empty(&passwords->waiting)) {
        struct password_trial *trial =
            CONTAINER_OF(passwords->waiting.next, struct password_trial, in_waiting);
        stop_waiting(trial);
        flow_send(&passwords->flow, trial->call);
    }
}

static void on_judged(struct call *call, const struct answer *answer)
{
    struct password_trial *trial = call->context;
    for (struct list *item = NULL; (item = list_pop(&trial->checks));) {
        struct password_check *check = CONTAINER_OF(item, struct password_check, in_trial);
        check->trial = NULL;
        check->done(check, answer);
    }
    send_waiting(trial->passwords);
    pool_give(trial, sizeof *trial);
}

static bool is_for_default_user(struct bytes auth)
{
    return bytes_start_with(auth, "*2\r\n") ||
           bytes_start_with(auth, "*3\r\n$4\r\nAUTH\r\n$7\r\ndefault\r\n");
}

static struct password_trial *trial_for(struct passwords *passwords, struct bytes auth)
{
    unsigned char digest[SHA256_DIGEST_LENGTH];
    SHA256((const unsigned char *)auth.data, auth.length, digest);
    struct password_trial *trial = (struct password_trial *)table_find(
        &passwords->by_digest, (struct bytes){(char *)digest, sizeof digest});
    if (trial)
        return trial;
    trial = pool_take(sizeof *trial);
    *trial =
        (struct password_trial){.entry.key = {(char *)trial->digest, sizeof digest}, .passwords = passwords};
    memcpy(trial->digest, digest, sizeof digest);
    list_init(&trial->checks);
    list_append(&passwords->waiting, &trial->in_waiting);
    table_add(&passwords->by_digest, &trial->entry);

    const struct router *router = passwords->lane.router;
    trial->call = call_new(&passwords->lane, ROUTE_ANY, slice_lend(auth), on_judged, trial);
    trial->call->use = LINK_PRIVATE;
    trial->call->framing = FRAMING_AUTH;
    trial->call->patience = PATIENCE_HEDGED;
    /* A node without a password takes any, and links from before the others got theirs are still open. */
    trial->call->wants_guard = is_for_default_user(auth);
    trial->call->deadline_us = router->loop->now_us + router->config->cluster.timeout_us;
    return trial;
}

void password_check_start(struct passwords *passwords, struct password_check *check, struct bytes auth,
                          void (*done)(struct password_check *check, const struct answer *answer))
{
    check->trial = trial_for(passwords, auth);
    check->done = done;
    list_append(&check->trial->checks, &check->in_trial);
    send_waiting(passwords);
}

void password_check_cancel(struct password_check *check)
{
    struct password_trial *trial = check->trial;
    list_remove(&check->in_trial);
    check->trial = NULL;
    if (trial && list_is_empty(&trial->checks) && list_is_linked(&trial->in_waiting)) {
        stop_waiting(trial);
        call_free(trial->call);
        pool_give(trial, sizeof *trial);
    }
}

void passwords_init(struct passwords *passwords, struct router *router)
{
    *passwords = (struct passwords){.lane = {.router = router, .user = LANE_TRIAL, .options = PLAIN_RESP2}};
    flow_init(&passwords->flow, router);
    list_init(&passwords->waiting);
}

void passwords_destroy(struct passwords *passwords)
{
    list_each(item, &passwords->flow.order.calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_order);
        pool_give(call->context, sizeof(struct password_trial));
        flow_cancel(call);
    }
    lane_destroy(&passwords->lane);
}
