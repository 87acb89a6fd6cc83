#include "cluster/link.h"

#include "base/memory.h"
#include "base/random.h"
#include "cluster/flow.h"
#include "cluster/greeting.h"
#include "cluster/patrol.h"
#include "cluster/setback.h"
#include "net/dial.h"
#include "net/socket.h"
#include "net/tls.h"
#include "resp/value.h"
#include "resp/write.h"

#include <stdio.h>
#include <unistd.h>

enum {
    OWN_REPLY_BYTES = 256 << 20 /* the least that the proxy's own questions may be answered with */
};

/* Closing */

static void release(struct task *task)
{
    struct link *link = CONTAINER_OF(task, struct link, release);
    link->node->references--;
    inbox_free(&link->stream.inbox);
    slice_release(&link->busy);
    free(link);
}

/* A node runs no command until it has the last byte. */
static bool has_left(const struct link *link, const struct call *call)
{
    return call->end_offset > 0 && call->end_offset <= link->stream.written;
}

static void shut(struct link *link, const char *cause, struct bytes refusal)
{
    if (link->state == LINK_CLOSED)
        return;
    link->state = LINK_CLOSED;
    link->node->opening -= !link->greeted;
    if (link->dial)
        dial_cancel(link->dial);
    stream_close(&link->stream);
    list_remove(&link->in_router);
    lane_forget(link);
    link->router->private_links -= link->counts_as_private;

    for (struct list *item = NULL; (item = list_pop(&link->calls));) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        if (!call->flow)
            call_free(call);
        else if (refusal.length > 0)
            setback_refused(call, refusal);
        else
            setback_interrupted(call, link->node, has_left(link, call), cause);
    }
    if (link->listener.lost)
        link->listener.lost(link->listener.context, link);
    loop_defer(link->router->loop, &link->release);
}

void link_close(struct link *link, const char *cause)
{
    shut(link, cause, BYTES(""));
}

void link_dismiss(struct link *link)
{
    link->listener = (struct link_listener){0};
    link_close(link, "the proxy closed the link");
}

void link_fail(struct link *link, const char *cause)
{
    link->node->dials += link->state != LINK_READY;
    router_note_failure(link->router, link->node, cause);
    link_close(link, cause);
}

/* Sending */

static inline void write_call(struct link *link, struct call *call)
{
    if (call->flags & CALL_ASKING) {
        struct bytes asking = BYTES("*1\r\n$6\r\nASKING\r\n");
        stream_write(&link->stream, slice_lend(asking));
        link->queued += asking.length;
    }
    stream_write(&link->stream, call->payload);
    link->queued += call->payload.bytes.length;
    call->end_offset = link->queued;
}

void link_send(struct link *link, struct call *call)
{
    call->link = link;
    call->end_offset = 0;
    if (link->busy.block) {
        setback_refused(call, link->busy.bytes);
        return;
    }
    call->sent_us = link->router->loop->now_us;
    if (link->state == LINK_READY) {
        if (list_is_empty(&link->calls))
            link->quiet_since_us = call->sent_us;
        write_call(link, call);
    }
    list_append(&link->calls, &call->in_link);
    if (!timer_is_running(&link->router->patrol))
        patrol_start(link->router);
}

void link_withdraw(struct call *call)
{
    struct link *link = call->link;
    if (call->end_offset > 0) {
        struct call *placeholder = pool_take(sizeof *placeholder);
        *placeholder =
            (struct call){.replies = call->replies, .flags = call->flags, .end_offset = call->end_offset};
        list_append(&call->in_link, &placeholder->in_link);
    }
    list_remove(&call->in_link);
    call->link = NULL;
    if (link->use == LINK_PRIVATE)
        link_close(link, "its caller gave up");
}

/* Receiving */

static void take_greeting(struct link *link, struct bytes reply)
{
    struct buffer cause = {0};
    enum greeting_verdict verdict = greeting_read(link, reply, &cause);
    inbox_consume(&link->stream.inbox, reply.length);
    if (verdict == GREETING_FAILED) {
        link_fail(link, cause.data);
    } else if (verdict == GREETING_REFUSED) {
        shut(link, "", buffer_bytes(&cause));
    } else if (link->greeting_steps == 0) {
        link->state = LINK_READY;
        link->greeted = true;
        link->node->opening--;
        router_note_success(link->node);
        list_each(item, &link->calls)
            write_call(link, CONTAINER_OF(item, struct call, in_link));
    }
    buffer_free(&cause);
}

/* A push may come between two replies of one call. Those before it move up, so that they stay
 * in one piece. */
static void take_push(struct link *link, struct bytes push)
{
    struct inbox *inbox = &link->stream.inbox;
    if (link->lane->protocol == 2) {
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

static inline void take_reply(struct link *link, struct bytes reply)
{
    struct call *call = link_first_call(link);
    if (!call) {
        link_fail(link, "it sent a reply that nothing asked for");
        return;
    }
    bool asking = call->flags & CALL_ASKING;
    link->gathered_bytes += reply.length;
    link->gathered_replies += !((call->flags & CALL_FENCED) && resp_is_error(reply));
    if (link->gathered_replies < call->replies + asking)
        return;

    struct slice replies = inbox_peek(&link->stream.inbox);
    replies.bytes.length = link->gathered_bytes;
    inbox_consume(&link->stream.inbox, link->gathered_bytes);
    link->gathered_bytes = link->gathered_replies = 0;
    list_pop(&link->calls);
    if (!call->flow) {
        call_free(call);
        return;
    }
    if (asking)
        resp_next(&replies.bytes);
    flow_answered(call, link, replies);
}

/* Returns whether the link has got past the reply that it is dropping. */
static bool drop_more(struct link *link)
{
    struct inbox *inbox = &link->stream.inbox;
    struct bytes rest = inbox_peek(inbox).bytes;
    enum frame_status status = discard_pass(&link->discard, &rest);
    inbox_consume(inbox, inbox_length(inbox) - rest.length);
    if (status == FRAME_WHOLE)
        take_reply(link, BYTES(""));
    else if (status == FRAME_PARTIAL)
        inbox_settle(inbox);
    else
        link_fail(link, "its reply is not RESP");
    return status == FRAME_WHOLE;
}

/* A reply that is over a limit fails its own call for good, and no other: asking again would bring the same,
 * and closing the link would leave other clients' writes in doubt. Returns whether reading can go on. */
static bool drop_reply(struct link *link, struct bytes reply, const char *cause)
{
    struct call *call = link_first_call(link);
    if (link->state != LINK_READY || !call || reply.data[0] == '>') {
        link_fail(link, cause);
        return false;
    }
    if (call->flow) {
        link_withdraw(call);
        setback_unreadable(call, link->node, cause);
    }
    inbox_consume(&link->stream.inbox, link->gathered_bytes);
    link->stream.inbox.wanted = link->gathered_bytes = 0;
    link->framer = (struct reply_framer){0};
    link->discard.values = 1;
    return link->state != LINK_CLOSED && drop_more(link);
}

/* Takes one reply, and returns whether another may follow. */
static inline bool take_next(struct link *link, size_t max_nesting, size_t max_bytes)
{
    struct inbox *inbox = &link->stream.inbox;
    struct bytes reply = bytes_skip(inbox_peek(inbox).bytes, link->gathered_bytes);
    enum frame_status status = reply_frame(&link->framer, reply, max_nesting, &reply.length);
    if (status == FRAME_INVALID && link->framer.depth >= max_nesting)
        return drop_reply(link, reply, "its reply is nested deeper than reply_nesting in [limits]");
    if (status == FRAME_INVALID) {
        link_fail(link, "its reply is not RESP");
        return false;
    }
    if (reply.length > max_bytes)
        return drop_reply(link, reply, "its reply is larger than output_buffer in [limits]");
    if (status == FRAME_PARTIAL) {
        inbox->wanted = link->gathered_bytes + link->framer.wanted;
        inbox_settle(inbox);
        return false;
    }
    /* Only a whole reply counts, or one that announces more than it sends would swallow the rest for ever. */
    link->quiet_since_us = link->stream.loop->now_us;
    if (reply.data[0] == '>')
        take_push(link, reply);
    else if (link->state == LINK_READY)
        take_reply(link, reply);
    else
        take_greeting(link, reply);
    return link->state != LINK_CLOSED;
}

/* The limits are for clients' replies. However low they are, the proxy must be able to read its own. */
static void on_received(struct stream *stream)
{
    struct link *link = CONTAINER_OF(stream, struct link, stream);
    const struct config *config = link->router->config;
    bool own = link->state != LINK_READY || link->lane->user == LANE_PROXY;
    size_t max_nesting = own ? REPLY_MAX_NESTING : config->limits.reply_nesting;
    size_t max_bytes = MAX_OF(config->limits.output_buffer, own ? OWN_REPLY_BYTES : 0);
    slice_release(&link->busy);
    bool more = discard_is_done(&link->discard) || drop_more(link);
    while (more)
        more = take_next(link, max_nesting, max_bytes);
}

/* A node may close an idle link at any time, which says nothing about its health. */
static void on_ended(struct stream *stream, const char *failure)
{
    struct link *link = CONTAINER_OF(stream, struct link, stream);
    const char *cause = failure ? failure : "it closed the connection";
    if (link->state == LINK_READY && list_is_empty(&link->calls)) {
        router_doubt(link->router);
        link_close(link, cause);
    } else {
        link_fail(link, cause);
    }
}

/* Opening */

static const struct stream_handler handler = {.received = on_received, .ended = on_ended};

static void on_dialed(void *context, int fd, const char *failure)
{
    struct link *link = context;
    const struct config *config = link->router->config;
    link->dial = NULL;
    if (fd < 0) {
        link_fail(link, failure);
        return;
    }
    const char *name = link->dialed_ip ? link->node->endpoint.ip : link->node->endpoint.address.host;
    name = config->cluster.tls_server_name[0] ? config->cluster.tls_server_name : name;
    SSL *tls = link->router->tls ? tls_connect(link->router->tls, fd, name) : NULL;
    if (link->router->tls && !tls) {
        close(fd);
        link_fail(link, "cannot begin a TLS session");
        return;
    }
    socket_tune(fd, config->proxy.tcp_keepalive_us);
    stream_open(&link->stream, link->router->loop, fd, tls, &handler);
    link->state = LINK_GREETING;

    struct buffer greeting = {0};
    greeting_write(link, &greeting);
    stream_write(&link->stream, slice_lend(buffer_bytes(&greeting)));
    link->queued = greeting.length;
    buffer_free(&greeting);
}

struct link *link_open(struct lane *lane, struct node *node, enum link_use use)
{
    struct router *router = lane->router;
    struct link *link = memory_new(sizeof *link);
    link->router = router;
    link->lane = lane;
    link->node = node;
    link->use = use;
    link->serial = random_next();
    link->listener = lane->listener;
    link->release.run = release;
    link->quiet_since_us = router->loop->now_us;
    link->counts_as_private = use == LINK_PRIVATE || lane->all_private;
    list_init(&link->calls);
    list_append(&router->links, &link->in_router);
    router->private_links += link->counts_as_private;
    node->references++;
    node->opening++;

    /* An announced name may mean nothing where the proxy runs, so after a failure the IP address
     * gets a turn. */
    struct address address = node->endpoint.address;
    link->dialed_ip = node->endpoint.ip[0] && node->dials % 2 == 1;
    if (link->dialed_ip)
        memcpy(address.host, node->endpoint.ip, sizeof node->endpoint.ip);
    link->dial = dial_start(router->loop, &address, node->dials / 2, on_dialed, link);
    patrol_start(router);
    return link;
}
