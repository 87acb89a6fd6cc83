#include "session/identity.h"

#include "base/memory.h"
#include "resp/write.h"
#include "session/session.h"

#include <openssl/crypto.h>

#define UNUSED_US (60 * US_PER_S)

enum {
    KEPT_DATABASES = 16,  /* a client may go through thousands */
    UNUSED_PASSWORDS = 4, /* of one user; each connection may bring a token of its own */
    SPARES_OF_CLIENT = 2, /* it may need the next while UNWATCH is still on its way on the last */
};

static struct identity *identity_new(struct worker_state *worker, enum lane_user user, struct bytes name,
                                     struct buffer sign_in)
{
    struct identity *identity = memory_new(sizeof *identity);
    identity->worker = worker;
    identity->user = user;
    identity->name = memory_copy(name.data, name.length);
    identity->sign_in = sign_in;
    list_init(&identity->lanes);
    return identity;
}

static uint64_t key_of(struct lane_options options)
{
    return (uint64_t)(uint32_t)options.database << 16 | (uint64_t)options.protocol << 8 | options.no_touch;
}

struct user_lane *identity_find_lane(const struct identity *identity, struct lane_options options)
{
    uint64_t key = key_of(options);
    struct table_entry *entry =
        table_find(&identity->lanes_by_options, (struct bytes){(char *)&key, sizeof key});
    return entry ? CONTAINER_OF(entry, struct user_lane, entry) : NULL;
}

struct lane *identity_lane(struct identity *identity, struct lane_options options)
{
    struct user_lane *lane = identity_find_lane(identity, options);
    if (lane)
        return &lane->lane;
    lane = memory_new(sizeof *lane);
    *lane = (struct user_lane){
        .lane = {&identity->worker->router, identity->user, options, .sign_in = &identity->sign_in},
        .identity = identity,
        .key = key_of(options),
        .entry.key = {(char *)&lane->key, sizeof lane->key},
    };
    table_add(&identity->lanes_by_options, &lane->entry);
    list_append(&identity->lanes, &lane->in_identity);
    return &lane->lane;
}

static void forget_secret(struct buffer *sign_in)
{
    if (sign_in->data)
        OPENSSL_cleanse(sign_in->data, sign_in->length);
    buffer_free(sign_in);
}

static void identity_free(struct identity *identity)
{
    identity->worker->identity_count -= list_is_linked(&identity->in_worker);
    list_remove(&identity->in_worker);
    password_check_cancel(&identity->check);
    table_clear(&identity->lanes_by_options);
    list_each(item, &identity->lanes) {
        struct user_lane *lane = CONTAINER_OF(item, struct user_lane, in_identity);
        lane_destroy(&lane->lane);
        free(lane);
    }
    for (size_t i = 0; i < identity->verdict_count; i++)
        slice_release(&identity->verdicts[i].denial);
    free(identity->verdicts);
    forget_secret(&identity->sign_in);
    free(identity->name);
    free(identity);
}

struct identity *identity_new_standing(struct worker_state *worker, enum lane_user user, const char *name)
{
    return identity_new(worker, user, bytes_of(name), (struct buffer){0});
}

static struct buffer write_sign_in(struct bytes name, struct bytes password)
{
    struct buffer sign_in = {0};
    resp_command(&sign_in, (struct bytes[]){BYTES("AUTH"), name, password}, 3);
    return sign_in;
}

static bool signs_in_with(const struct identity *identity, const struct buffer *sign_in)
{
    return identity->sign_in.length == sign_in->length &&
           CRYPTO_memcmp(identity->sign_in.data, sign_in->data, sign_in->length) == 0;
}

bool identity_set_password(struct identity *identity, struct bytes password)
{
    struct buffer sign_in = write_sign_in(bytes_of(identity->name), password);
    bool changes = !signs_in_with(identity, &sign_in);
    forget_secret(&identity->sign_in);
    identity->sign_in = sign_in;
    return changes;
}

static void enlist(struct identity *identity)
{
    list_append(&identity->worker->identities, &identity->in_worker);
    identity->worker->identity_count++;
}

void identity_retire(struct identity *identity)
{
    password_check_cancel(&identity->check);
    identity->revoked = true;
    enlist(identity);
}

/* Frees the longest unused identity, of one user or with NULL of any, if more than `most` are unused. */
static void limit_unused(struct worker_state *worker, const struct bytes *name, size_t most)
{
    struct identity *oldest = NULL;
    size_t count = 0;
    list_each(item, &worker->identities) {
        struct identity *identity = CONTAINER_OF(item, struct identity, in_worker);
        if (identity->references > 0 || (name && !bytes_equal(*name, bytes_of(identity->name))))
            continue;
        count++;
        if (!oldest || identity->released_us < oldest->released_us)
            oldest = identity;
    }
    if (count > most)
        identity_free(oldest);
}

struct identity *identity_get(struct worker_state *worker, struct bytes name, struct bytes password)
{
    struct buffer sign_in = write_sign_in(name, password);
    list_each(item, &worker->identities) {
        struct identity *identity = CONTAINER_OF(item, struct identity, in_worker);
        if (!identity->revoked && signs_in_with(identity, &sign_in)) {
            forget_secret(&sign_in);
            return identity_retain(identity);
        }
    }
    limit_unused(worker, &name, UNUSED_PASSWORDS - 1);
    if (worker->identity_count >= worker->config->limits.users)
        limit_unused(worker, NULL, 0);
    if (worker->identity_count >= worker->config->limits.users) {
        forget_secret(&sign_in);
        return NULL;
    }
    struct identity *identity = identity_new(worker, LANE_CLIENT, name, sign_in);
    enlist(identity);
    return identity_retain(identity);
}

void identity_release(struct identity *identity)
{
    identity->references--;
    identity->released_us = identity->worker->loop->now_us;
}

void identity_open_links(struct identity *identity, struct lane_options options)
{
    /* Scans, WAIT and subscriptions have lanes that do not follow all of a client's options. */
    struct lane_options needed[] = {options, database_in_resp2(options.database), PLAIN_RESP2, PLAIN_RESP3};
    if (!lane_keeps_links(identity_lane(identity, options)))
        return;
    for (size_t i = 0; i < COUNT_OF(needed); i++)
        lane_renew(identity_lane(identity, needed[i]));
    /* In rounds, as there may not be room for all. */
    for (size_t each = 1; each <= SPARES_OF_CLIENT; each++)
        for (size_t i = 0; i < COUNT_OF(needed); i++)
            lane_open_ahead(identity_lane(identity, needed[i]), each * MAX_OF(identity->references, 1));
}

bool identity_is_opening_links(const struct identity *identity)
{
    list_each(item, &identity->lanes) {
        const struct lane *lane = &CONTAINER_OF(item, struct user_lane, in_identity)->lane;
        if (lane_keeps_links(lane) && lane_is_opening(lane))
            return true;
    }
    return false;
}

void identity_replace_links(struct identity *identity)
{
    size_t spares = SPARES_OF_CLIENT * MAX_OF(identity->references, 1);
    list_each(item, &identity->lanes) {
        struct lane *lane = &CONTAINER_OF(item, struct user_lane, in_identity)->lane;
        int32_t database = lane->options.database;
        if (!lane_keeps_links(lane))
            continue;
        lane_trim_spares(lane, spares);
        if (database >= 0 && database < KEPT_DATABASES)
            lane_open_ahead(lane, spares);
    }
}

struct verdict *identity_find_verdict(const struct identity *identity, const struct right *right)
{
    for (size_t i = 0; i < identity->verdict_count; i++)
        if (identity->verdicts[i].right == right)
            return &identity->verdicts[i];
    return NULL;
}

struct verdict *identity_add_verdict(struct identity *identity, const struct right *right)
{
    struct verdict *verdict = identity_find_verdict(identity, right);
    if (verdict)
        return verdict;
    identity->verdicts = memory_resize(identity->verdicts, ++identity->verdict_count * sizeof *verdict);
    verdict = &identity->verdicts[identity->verdict_count - 1];
    *verdict = (struct verdict){.right = right};
    return verdict;
}

static void on_checked(struct password_check *check, const struct answer *answer)
{
    struct identity *identity = CONTAINER_OF(check, struct identity, check);
    if (!bytes_start_with(answer->reply.bytes, "-WRONGPASS"))
        return;
    identity->revoked = true;
    list_each(item, &identity->worker->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        if (session->identity == identity)
            session_doom(session, "its user may no longer sign in with that password");
    }
}

void identities_check(struct worker_state *worker)
{
    list_each(item, &worker->identities) {
        struct identity *identity = CONTAINER_OF(item, struct identity, in_worker);
        if (identity->references > 0 && !identity->check.trial && !identity->revoked)
            password_check_start(&worker->passwords, &identity->check, buffer_bytes(&identity->sign_in),
                                 on_checked);
    }
}

void identities_tidy(struct worker_state *worker)
{
    list_each(item, &worker->identities) {
        struct identity *identity = CONTAINER_OF(item, struct identity, in_worker);
        if (identity->references == 0) {
            if (identity->revoked || worker->loop->now_us - identity->released_us > UNUSED_US)
                identity_free(identity);
        } else if (!identity->revoked) {
            identity_replace_links(identity);
        }
    }
}

void identities_destroy(struct worker_state *worker)
{
    list_each(item, &worker->identities)
        identity_free(CONTAINER_OF(item, struct identity, in_worker));
    identity_free(worker->anonymous);
    identity_free(worker->own);
}
