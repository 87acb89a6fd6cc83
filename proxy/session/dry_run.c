#include "session/dry_run.h"

#include "cluster/link.h"
#include "resp/write.h"
#include "session/access.h"

static void finish(struct dry_run *run, enum dry_run_verdict verdict, struct bytes error)
{
    dry_run_cancel(run);
    run->done(run, verdict, error);
}

static void finish_with_error(struct dry_run *run, struct bytes error)
{
    bool is_denial = access_is_refusal(error) || bytes_start_with(error, "-WRONGPASS");
    finish(run, is_denial ? DRY_RUN_DENIED : DRY_RUN_UNANSWERED, error);
}

static struct call *call_as(struct dry_run *run, struct identity *identity, const struct buffer *commands,
                            call_done *done)
{
    struct call *call = call_new(identity_lane(identity, database_in_resp2(run->database)), ROUTE_ANY,
                                 slice_lend(buffer_bytes(commands)), done, run);
    call->patience = PATIENCE_HEDGED;
    call->deadline_us = run->deadline_us;
    return call;
}

static void on_rehearsed(struct call *call, const struct answer *answer)
{
    struct bytes replies = answer->reply.bytes;
    if (!answer->link) {
        finish_with_error(call->context, replies);
        return;
    }
    bool has_begun = !resp_is_error(resp_next(&replies).whole);
    struct bytes verdict = resp_next(&replies).whole;
    /* The link may be left in a transaction, or with whatever a command that ran has said OK to. */
    answer->link->spent |= has_begun ? !bytes_equal(replies, RESP_OK) : bytes_equal(verdict, RESP_OK);
    lane_return(answer->link);
    /* A node that is full queues nothing, but has checked the right by then. */
    if (resp_is_error(verdict) && !bytes_start_with(verdict, "-OOM"))
        finish_with_error(call->context, verdict);
    else
        finish(call->context, DRY_RUN_ALLOWED, BYTES(""));
}

/* A node checks the right to a command as it queues it. For a user without MULTI the command runs instead,
 * in its cheapest form. That may be slow, so no second node is asked. */
static void rehearse(struct dry_run *run)
{
    struct buffer *commands = worker_scratch(run->identity->worker);
    resp_command_text(commands, "MULTI");
    resp_command_text(commands, run->right->cheapest ? run->right->cheapest : run->right->probe);
    resp_command_text(commands, "DISCARD");
    struct call *call = call_as(run, run->identity, commands, on_rehearsed);
    call->replies = 3;
    call->use = LINK_PRIVATE;
    call->keeps_link = true;
    call->patience = PATIENCE_USUAL;
    flow_send(run->flow, call);
}

/* Whatever a node answers, it has let the user's link in. */
static void on_greeted(struct call *call, const struct answer *answer)
{
    if (answer->link)
        finish(call->context, DRY_RUN_ALLOWED, BYTES(""));
    else
        finish_with_error(call->context, answer->reply.bytes);
}

static void deny(struct dry_run *run)
{
    struct bytes words = bytes_of(run->right->probe);
    struct bytes name = bytes_split(&words, ' ');
    struct buffer denial = {0};
    const struct command *command = catalog_find(run->identity->worker->catalog, &name, 1);
    name = command ? bytes_of(command->name) : name; /* the nodes may just have lost it */
    resp_error(&denial, "NOPERM this user has no permissions to run the '%.*s' command", RESP_QUOTE(name));
    finish(run, DRY_RUN_DENIED, buffer_bytes(&denial));
    buffer_free(&denial);
}

static void on_acl_answered(struct call *call, const struct answer *answer)
{
    struct dry_run *run = call->context;
    struct worker_state *worker = run->identity->worker;
    struct bytes reply = answer->reply.bytes;
    if (resp_is_error(reply) && worker->loop->now_us >= run->deadline_us) {
        finish(run, DRY_RUN_UNANSWERED, reply);
    } else if (resp_is_error(reply)) {
        rehearse(run);
    } else if (bytes_is(resp_read(reply).text, "OK")) {
        struct buffer *hello = worker_scratch(worker);
        resp_command_text(hello, "HELLO");
        flow_send(run->flow, call_as(run, run->identity, hello, on_greeted));
    } else {
        deny(run);
    }
}

void dry_run_start(struct dry_run *run, struct identity *identity)
{
    struct worker_state *worker = identity->worker;
    run->identity = identity_retain(identity);
    run->deadline_us = worker->loop->now_us + worker->config->cluster.timeout_us;
    struct bytes argument = bytes_of(run->right->probe);
    struct bytes name = bytes_split(&argument, ' ');
    struct bytes words[] = {BYTES("ACL"), BYTES("DRYRUN"), bytes_of(identity->name), name, argument};
    struct buffer *question = worker_scratch(worker);
    resp_command(question, words, COUNT_OF(words) - (argument.length == 0));
    flow_send(run->flow, call_as(run, worker->own, question, on_acl_answered));
}

void dry_run_cancel(struct dry_run *run)
{
    if (!run->identity)
        return;
    flow_cancel_all(run->flow, run);
    identity_release(run->identity);
    run->identity = NULL;
}
