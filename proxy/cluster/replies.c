#include "cluster/replies.h"

#include "cluster/flow.h"
#include "cluster/retry.h"
#include "resp/value.h"

#define TOO_LARGE "its reply is larger than output_buffer in [limits]"

enum {
    OWN_REPLY_BYTES = 256 << 20, /* the least that the proxy's own questions may be answered with */
    PUSH_BYTES = 1 << 30,        /* how far a push may exceed the limit that its client then answers to */
};

struct reply_limits {
    size_t nesting, bytes;
};

/* The configured limits are for clients' replies. However low they are, the proxy must be able to read its
 * own. */
static inline struct reply_limits limits_for(const struct link *link, const struct call *call, bool is_push)
{
    const struct config *config = link->router->config;
    if (is_push)
        return (struct reply_limits){REPLY_MAX_NESTING, config->limits.subscriber_output + PUSH_BYTES};
    if (call && lane_serves_clients(link->lane) && call->framing != FRAMING_PUSHED && !call->pops)
        return (struct reply_limits){config->limits.reply_nesting, config->limits.output_buffer};
    return (struct reply_limits){REPLY_MAX_NESTING, MAX_OF(config->limits.output_buffer, OWN_REPLY_BYTES)};
}

/* Without its fence's. */
static inline size_t replies_owed(const struct call *call)
{
    return call->replies + call->is_asking;
}

/* Counting */

/* A push may come between two replies of one call. Those before it move up, so that they stay
 * in one piece. */
static void take_push(struct link *link, struct bytes push)
{
    struct inbox *inbox = &link->stream.inbox;
    if (link->lane->options.protocol == 2) {
        link_fail(link, "it sent a push, which RESP2 does not have");
        return;
    }
    if (link->listener.pushed)
        link->listener.pushed(link->listener.context, link,
                              (struct slice){push, link->gathered_bytes > 0 ? NULL : inbox->block});
    char *start = inbox->block->data + inbox->start;
    memmove(start + push.length, start, link->gathered_bytes);
    inbox_consume(inbox, push.length);
}

/* Takes the first call off the link, with the `length` bytes that were its answer. */
static inline void pass_call(struct link *link, size_t length)
{
    inbox_consume(&link->stream.inbox, length);
    link->gathered_bytes = link->gathered_replies = 0;
    list_pop(&link->calls);
    if (link->holds_calls)
        link_write_held(link);
}

static inline void take_reply(struct link *link, struct call *call, struct bytes reply)
{
    if (!call) {
        link_fail(link, "it sent a reply that nothing asked for");
        return;
    }
    bool has_fence = call->fence.kind == FENCE_CHECKED;
    link->gathered_bytes += reply.length;
    link->gathered_replies += !(call->framing == FRAMING_PUSHED && resp_is_error(reply));
    if (link->gathered_replies < replies_owed(call) + has_fence)
        return;

    struct slice replies = inbox_peek(&link->stream.inbox);
    replies.bytes.length = link->gathered_bytes - (has_fence ? reply.length : 0);
    pass_call(link, link->gathered_bytes);
    if (!call->flow) {
        call_free(call);
        return;
    }
    if (call->is_asking)
        resp_next(&replies.bytes);
    flow_answered(call, link, replies);
}

/* A reply that cannot be passed on fails its own call for good, and no other: asking again would bring the
 * same, and closing the link would leave other clients' writes in doubt. */
static void give_up_call(struct link *link, struct call *call, const char *cause)
{
    if (!call->flow)
        return;
    if (call->pops)
        log_error("what was popped on node %s is lost: %s", link->node->name, cause);
    link_withdraw(call);
    retry_note_unreadable(call, link->node, cause);
}

/* Returns whether the link has got past the reply that it is dropping. */
static bool drop_more(struct link *link)
{
    struct inbox *inbox = &link->stream.inbox;
    struct bytes rest = inbox_peek(inbox).bytes;
    enum frame_status status = discard_pass(&link->discard, &rest);
    inbox_consume(inbox, inbox_length(inbox) - rest.length);
    if (status == FRAME_WHOLE)
        take_reply(link, link_first_call(link), BYTES(""));
    else if (status == FRAME_PARTIAL)
        inbox_settle(inbox);
    else
        link_fail(link, "its reply is not RESP");
    return status == FRAME_WHOLE;
}

/* Returns whether reading can go on. `call` is NULL if the reply is no call's. */
static bool drop_reply(struct link *link, struct call *call, const char *cause)
{
    if (!call) {
        link_fail(link, cause);
        return false;
    }
    give_up_call(link, call, cause);
    inbox_consume(&link->stream.inbox, link->gathered_bytes);
    link->gathered_bytes = 0;
    reply_framer_reset(&link->framer);
    link->discard = (struct discard){.values = 1};
    return link->state != LINK_CLOSED && drop_more(link);
}

/* Takes one reply, and returns whether another may follow. */
static inline bool take_counted(struct link *link, struct call *call)
{
    struct inbox *inbox = &link->stream.inbox;
    struct bytes reply = bytes_skip(inbox_peek(inbox).bytes, link->gathered_bytes);
    bool is_push = reply.length > 0 && reply.data[0] == '>';
    struct reply_limits limits = limits_for(link, call, is_push);
    enum frame_status status = reply_frame(&link->framer, reply, limits.nesting, &reply.length);
    if (status == FRAME_INVALID && link->framer.depth >= limits.nesting)
        return drop_reply(link, is_push ? NULL : call,
                          "its reply is nested deeper than reply_nesting in [limits]");
    if (status == FRAME_INVALID) {
        link_fail(link, "its reply is not RESP");
        return false;
    }
    if (reply.length > limits.bytes)
        return drop_reply(link, is_push ? NULL : call, TOO_LARGE);
    if (status == FRAME_PARTIAL) {
        inbox->wanted = link->gathered_bytes + link->framer.wanted;
        inbox_settle(inbox);
        return false;
    }
    /* Only a whole reply counts, or one that announces more than it sends would swallow the rest for ever. */
    link->quiet_since_us = link->stream.loop->now_us;
    if (is_push)
        take_push(link, reply);
    else if (link->state == LINK_READY)
        take_reply(link, call, reply);
    else
        link_take_handshake(link, reply);
    return link->state != LINK_CLOSED;
}

/* Fences. Each function here returns whether reading can go on. */

static bool has_pushes(const struct link *link)
{
    return link->lane->listener.pushed != NULL;
}

static void mark_checked(struct link *link, struct call *call)
{
    if (fence_is_awaited(call->fence))
        call->fence.kind = FENCE_CHECKED;
    link->fencing =
        (struct fencing){.backstop = link->fencing.backstop == call ? NULL : link->fencing.backstop};
    reply_framer_reset(&link->framer); /* it may have begun a push before the call was sent */
}

/* The fence's reply, which lies in the inbox, has come. */
static bool check_up_to(struct link *link, struct call *call, struct bytes fence)
{
    struct inbox *inbox = &link->stream.inbox;
    char *start = inbox->block->data + inbox->start;
    size_t length = (size_t)(fence.data - start);
    size_t owed = replies_owed(call);
    bool readable =
        !link->fencing.given_up && (fence_encloses((struct bytes){start, length}, owed, has_pushes(link)) ||
                                    fence_mend(start, length, owed, has_pushes(link)));
    mark_checked(link, call);
    if (readable)
        return true;
    give_up_call(link, call, "a script or module put line ends into its reply, which cannot be read");
    if (link->state == LINK_CLOSED || has_pushes(link)) {
        link_close(link, "it may have lost a push");
        return false;
    }
    struct call *placeholder = link_first_call(link);
    link->quiet_since_us = link->stream.loop->now_us;
    pass_call(link, length + fence.length);
    call_free(placeholder);
    return true;
}

static size_t count_lines(struct bytes text)
{
    size_t count = 0;
    for (; text.length > 0; count++)
        bytes_split(&text, '\n');
    return count;
}

/* The backstop has come before the first call's fence, so the node did refuse that. Then the replies are
 * believed only if there are exactly as many as were owed, and no imitation can have kept the count right by
 * swallowing real ones: either each is one line, or no fenced call is answered with an error. The lines of a
 * reply that was dropped cannot be counted. */
static bool check_up_to_backstop(struct link *link, struct bytes backstop)
{
    struct bytes input = inbox_peek(&link->stream.inbox).bytes;
    const struct fencing *fencing = &link->fencing;
    bool is_in_step = !fencing->given_up ||
                      (fencing->is_framed && discard_is_done(&fencing->rest) && !fencing->rest.met_error);
    input.length = is_in_step ? (size_t)(backstop.data - input.data) : 0;
    bool is_suspect = false;
    struct bytes rest = input;
    size_t total = 0;
    list_each(item, &link->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        if (call == link->fencing.backstop)
            break;
        struct bytes own = rest;
        bool is_fenced = fence_is_awaited(call->fence);
        is_in_step = is_in_step && fence_skip_replies(&rest, replies_owed(call), has_pushes(link));
        own.length -= rest.length;
        is_suspect |= is_fenced && fence_suspects(own);
        is_in_step = is_in_step && fence_skip_replies(&rest, is_fenced, has_pushes(link));
        total += replies_owed(call) + is_fenced;
        mark_checked(link, call);
    }
    link->may_echo &= !bytes_contain(input, "\r\n-NOPERM");
    if (is_in_step && rest.length == 0 && (!is_suspect || count_lines(input) == total))
        return true;
    link_fail(link, "its replies are out of step with its commands");
    return false;
}

/* An error where the fence's reply should be is the node's refusal of the ECHO, or else text that imitates
 * one. Only a fence that cannot be refused tells which. Returns the backstop's reply, if that has come. */
static struct bytes seek_backstop(struct link *link, const struct call *call, bool has_reason)
{
    struct fencing *fencing = &link->fencing;
    if (call->fence.kind != FENCE_ECHO)
        return BYTES("");
    if (!fencing->backstop && has_reason)
        fencing->backstop = link_send_backstop(link);
    if (!fencing->backstop)
        return BYTES("");
    return fence_find(fencing->backstop->fence, inbox_peek(&link->stream.inbox).bytes,
                      &fencing->backstop_searched);
}

/* After a refused fence, the input holds later calls' replies too. */
static bool is_too_large(struct link *link, const struct call *call)
{
    struct fencing *fencing = &link->fencing;
    struct bytes input = inbox_peek(&link->stream.inbox).bytes;
    size_t most = limits_for(link, call, false).bytes + (replies_owed(call) + 4) * FENCE_SIZE;
    if (input.length <= most)
        return false;
    if (fencing->backstop && !fencing->seems_refused) {
        struct bytes rest = {input.data, most};
        fencing->seems_refused = fence_skip_replies(&rest, replies_owed(call), has_pushes(link)) &&
                                 rest.length > 0 && fence_may_be_refused(rest);
    }
    return !fencing->seems_refused || input.length > most + OWN_REPLY_BYTES;
}

/* Keeps only what may be the start of the fence's reply or the backstop's; or, if a refusal follows the
 * call's replies, all from there on. */
static void drop_up_to_fence(struct link *link, struct call *placeholder)
{
    struct fencing *fencing = &link->fencing;
    struct inbox *inbox = &link->stream.inbox;
    struct bytes input = inbox_peek(inbox).bytes;
    size_t searched = placeholder->fence.kind == FENCE_ECHO
                          ? MIN_OF(fencing->searched, fencing->backstop_searched)
                          : fencing->searched;
    struct bytes rest = {input.data, searched};
    fencing->is_framed =
        fencing->is_framed && input.length <= OWN_REPLY_BYTES &&
        discard_pass(&fencing->rest, &rest) != FRAME_INVALID &&
        (!discard_is_done(&fencing->rest) || fence_may_be_refused(bytes_skip(input, searched - rest.length)));
    size_t dropped = fencing->is_framed ? searched - rest.length : searched;
    inbox_consume(inbox, dropped);
    fencing->backstop_searched -= MIN_OF(fencing->backstop_searched, dropped);
    fencing->searched -= dropped;
    placeholder->replies = 0;
    placeholder->is_asking = false;
}

static bool take_fenced(struct link *link, struct call *call)
{
    struct fencing *fencing = &link->fencing;
    struct inbox *inbox = &link->stream.inbox;
    struct bytes unsearched = bytes_skip(inbox_peek(inbox).bytes, fencing->searched);
    struct bytes found = fence_find(call->fence, inbox_peek(inbox).bytes, &fencing->searched);
    if (found.length > 0)
        return check_up_to(link, call, found);

    found = seek_backstop(link, call, fencing->given_up || bytes_contain(unsearched, "\r\n-"));
    if (fencing->given_up)
        drop_up_to_fence(link, call);
    if (found.length > 0)
        return check_up_to_backstop(link, found);
    if (fencing->given_up || !is_too_large(link, call)) {
        inbox_settle(inbox);
        return false;
    }
    fencing->given_up = fencing->is_framed = true;
    fencing->rest.values = replies_owed(call);
    give_up_call(link, call, TOO_LARGE);
    if (has_pushes(link))
        link_close(link, "it may have lost a push");
    return true;
}

void replies_take(struct link *link)
{
    bool more = discard_is_done(&link->discard) || drop_more(link);
    while (more && link->state != LINK_CLOSED) {
        struct call *call = link->state == LINK_READY ? link_first_call(link) : NULL;
        more = call && fence_is_awaited(call->fence) ? take_fenced(link, call) : take_counted(link, call);
    }
}
