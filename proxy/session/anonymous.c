#include "session/anonymous.h"

#include "resp/write.h"
#include "session/identity.h"
#include "session/session.h"

#define NEW_PASSWORD_US (900 * US_PER_MS) /* for a password file to be read again */

static bool has_password(const struct identity *identity)
{
    return identity->sign_in.length > 0;
}

void anonymous_review(struct worker_state *worker)
{
    const struct identity *anonymous = worker->anonymous;
    worker->admits_anonymous = has_password(anonymous) ? !anonymous->revoked : worker->facts.open_access;
    list_each(item, &worker->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        if (!session_is_signed_in(session) &&
            (session_has_mode(session, MODE_SUBSCRIBED | MODE_TRACKING | MODE_MONITOR) ||
             session_may_be_blocked(session)))
            session_doom(session, "its user may no longer sign in");
    }
}

static void set_revoked(struct identity *anonymous, bool revoked)
{
    if (anonymous->revoked == revoked)
        return;
    if (revoked)
        log_warning("the nodes refuse anonymous_user in [proxy], so every client must sign in");
    else
        log_info("the nodes accept anonymous_user again");
    anonymous->revoked = revoked;
    anonymous_review(anonymous->worker);
}

static void on_checked(struct password_check *check, const struct answer *answer)
{
    struct identity *anonymous = CONTAINER_OF(check, struct identity, check);
    struct worker_state *worker = anonymous->worker;
    int64_t now_us = worker->loop->now_us;
    if (bytes_equal(answer->reply.bytes, RESP_OK)) {
        worker->anonymous_refused_us = 0;
        set_revoked(anonymous, false);
    } else if (bytes_start_with(answer->reply.bytes, "-WRONGPASS")) {
        worker->anonymous_refused_us = worker->anonymous_refused_us ? worker->anonymous_refused_us : now_us;
        if (!worker->config->proxy.anonymous_password_file[0] ||
            now_us - worker->anonymous_refused_us >= NEW_PASSWORD_US)
            set_revoked(anonymous, true);
    }
}

void anonymous_check(struct worker_state *worker)
{
    struct identity *anonymous = worker->anonymous;
    if (has_password(anonymous) && !anonymous->check.trial && worker_is_ready(worker))
        password_check_start(&worker->passwords, &anonymous->check, buffer_bytes(&anonymous->sign_in),
                             on_checked);
}

/* New clients become this user with no AUTH of their own, so its password is tried even if theirs are not. */
void anonymous_tidy(struct worker_state *worker)
{
    if (worker->anonymous_refused_us != 0 || worker->sign_in_check_us == 0)
        anonymous_check(worker);
    if (worker->anonymous_refused_us == 0)
        identity_replace_links(worker->anonymous);
}

static void hand_over(struct worker_state *worker, struct identity *former)
{
    list_each(item, &worker->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        if (session->identity != former)
            continue;
        if (session->modes == 0 && list_is_empty(&session->requests))
            session_become(session, identity_retain(worker->anonymous), session_options(session));
        else
            session_doom(session, "anonymous_user in [proxy] has changed");
    }
    identity_retire(former);
}

void anonymous_configure(struct worker_state *worker)
{
    const char *user = worker->config->proxy.anonymous_user;
    struct identity *former = worker->anonymous;
    if (!former || strcmp(user, has_password(former) ? former->name : "") != 0) {
        worker->anonymous = identity_new_standing(worker, LANE_ANONYMOUS, user[0] ? user : "default");
        worker->anonymous_refused_us = 0;
    }
    struct identity *anonymous = worker->anonymous;
    if (user[0] && identity_set_password(anonymous, bytes_of(worker->config->proxy.anonymous_password))) {
        password_check_cancel(&anonymous->check);
        identity_open_links(anonymous, PLAIN_RESP2);
        if (!anonymous->revoked)
            worker->anonymous_refused_us = 0;
        anonymous_check(worker);
    }
    if (former && former != anonymous)
        hand_over(worker, former);
    anonymous_review(worker);
}
