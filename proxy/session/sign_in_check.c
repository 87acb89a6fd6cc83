#include "session/sign_in_check.h"

#include "cluster/reach.h"
#include "session/session.h"

static void on_link_answered(struct call *call, const struct answer *answer)
{
    struct identity *identity = CONTAINER_OF(call->context, struct identity, check);
    identity->checks_on_links--;
    identity->check.done(&identity->check, answer);
}

/* Whatever the verdict, the link stays signed in as the same user. */
static void ask_on_link(struct identity *identity, struct link *link)
{
    if (!link || link->state != LINK_READY || reach_is_doubted(link))
        return;
    struct slice auth = slice_lend(buffer_bytes(&identity->sign_in));
    struct call *call = call_new(link->lane, ROUTE_LINK, auth, on_link_answered, &identity->check);
    call->link = link;
    call->framing = FRAMING_AUTH;
    identity->checks_on_links++;
    flow_send(&identity->worker->own_flow, call);
}

/* The links that go on serving a user can also tell whether they should. It is a last resort, since an AUTH
 * holds up the commands behind it. */
static void ask_on_shared_links(struct identity *identity)
{
    list_each(item, &identity->lanes) {
        const struct lane *lane = &CONTAINER_OF(item, struct user_lane, in_identity)->lane;
        for (size_t i = 0; i < lane->node_capacity; i++)
            for (size_t kind = 0; lane->by_node[i] && kind < COUNT_OF(lane->by_node[i]->shared); kind++)
                ask_on_link(identity, lane->by_node[i]->shared[kind]);
    }
}

/* While trials get no verdict, one at a time shows when they do again, and leaves room for new clients'. */
void sign_in_check_start(struct identity *identity,
                         void (*done)(struct password_check *check, const struct answer *answer))
{
    struct passwords *passwords = &identity->worker->passwords;
    identity->check.done = done;
    if (passwords->lacks_judge && identity->checks_on_links == 0)
        ask_on_shared_links(identity);
    if (!identity->check.trial && (!passwords->lacks_judge || passwords->flow.order.count == 0))
        password_check_start(passwords, &identity->check, buffer_bytes(&identity->sign_in), done);
}

void sign_in_check_cancel(struct identity *identity)
{
    password_check_cancel(&identity->check);
    if (identity->checks_on_links > 0)
        flow_cancel_all(&identity->worker->own_flow, &identity->check);
    identity->checks_on_links = 0;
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

void sign_in_check_all(struct worker_state *worker)
{
    list_each(item, &worker->identities) {
        struct identity *identity = CONTAINER_OF(item, struct identity, in_worker);
        if (identity->references > 0 && !identity->revoked)
            sign_in_check_start(identity, on_checked);
    }
}
