#include "cluster/link.h"

#include "base/memory.h"
#include "cluster/flow.h"
#include "cluster/greeting.h"
#include "net/dial.h"
#include "net/socket.h"
#include "net/tls.h"
#include "resp/value.h"
#include "resp/write.h"

#include <stdio.h>
#include <unistd.h>

#define LONGEST_GREETING_US (3 * US_PER_S)
#define LONGEST_PATROL_US (100 * US_PER_MS)
#define HEDGE_US (200 * US_PER_MS)
#define SLOW_US (5 * US_PER_S)

static void start_patrol(struct router *router);

static struct call *first_call(const struct link *link)
{
    return list_is_empty(&link->calls) ? NULL : CONTAINER_OF(link->calls.next, struct call, in_link);
}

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
            flow_refused(call, refusal);
        else
            flow_interrupted(call, link->node, has_left(link, call), cause);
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

static void fail(struct link *link, const char *cause)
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
        flow_refused(call, link->busy.bytes);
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
        start_patrol(link->router);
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
        fail(link, cause.data);
    } else if (verdict == GREETING_REFUSED) {
        shut(link, "", buffer_bytes(&cause));
    } else if (link->greeting_steps == 0) {
        link->state = LINK_READY;
        link->greeted = true;
        router_note_success(link->node);
        list_each(item, &link->calls)
            write_call(link, CONTAINER_OF(item, struct call, in_link));
    }
    buffer_free(&cause);
}

/* A push may come between two replies of one call. Those before it move up, so that they stay in one piece.
 */
static void take_push(struct link *link, struct bytes push)
{
    struct inbox *inbox = &link->stream.inbox;
    if (link->listener.pushed)
        link->listener.pushed(link->listener.context, link,
                              (struct slice){push, link->gathered_bytes > 0 ? NULL : inbox->block});
    char *start = inbox->block->data + inbox->start;
    memmove(start + push.length, start, link->gathered_bytes);
    inbox_consume(inbox, push.length);
}

static inline void take_reply(struct link *link, struct bytes reply)
{
    struct call *call = first_call(link);
    if (!call) {
        fail(link, "it sent a reply that nothing asked for");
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

static void on_received(struct stream *stream)
{
    struct link *link = CONTAINER_OF(stream, struct link, stream);
    size_t max_nesting = link->router->config->limits.reply_nesting;
    link->quiet_since_us = stream->loop->now_us;
    slice_release(&link->busy);
    while (link->state != LINK_CLOSED) {
        struct bytes reply = bytes_skip(inbox_peek(&stream->inbox).bytes, link->gathered_bytes);
        enum frame_status status = reply_frame(&link->framer, reply, max_nesting, &reply.length);
        if (status == FRAME_INVALID) {
            fail(link, "its reply is not RESP, or is nested deeper than reply_nesting in [limits]");
        } else if (status == FRAME_PARTIAL) {
            stream->inbox.wanted = link->gathered_bytes + link->framer.wanted;
            inbox_settle(&stream->inbox);
            if (inbox_length(&stream->inbox) <= link->router->config->limits.output_buffer)
                return;
            fail(link, "its reply is larger than output_buffer in [limits]");
        } else if (reply.data[0] == '>') {
            take_push(link, reply);
        } else if (link->state == LINK_READY) {
            take_reply(link, reply);
        } else {
            take_greeting(link, reply);
        }
    }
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
        fail(link, cause);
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
        fail(link, failure);
        return;
    }
    const char *name = link->dialed_ip ? link->node->endpoint.ip : link->node->endpoint.address.host;
    name = config->cluster.tls_server_name[0] ? config->cluster.tls_server_name : name;
    SSL *tls = link->router->tls ? tls_connect(link->router->tls, fd, name) : NULL;
    if (link->router->tls && !tls) {
        close(fd);
        fail(link, "cannot begin a TLS session");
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
    link->listener = lane->listener;
    link->release.run = release;
    link->quiet_since_us = router->loop->now_us;
    link->counts_as_private = use == LINK_PRIVATE || lane->all_private;
    list_init(&link->calls);
    list_append(&router->links, &link->in_router);
    router->private_links += link->counts_as_private;
    node->references++;

    /* An announced name may mean nothing where the proxy runs, so after a failure the IP address gets a turn.
     */
    struct address address = node->endpoint.address;
    link->dialed_ip = node->endpoint.ip[0] && node->dials % 2 == 1;
    if (link->dialed_ip)
        memcpy(address.host, node->endpoint.ip, sizeof node->endpoint.ip);
    link->dial = dial_start(router->loop, &address, node->dials / 2, on_dialed, link);
    start_patrol(router);
    return link;
}

/* Deadlines. One timer walks the links while any is waiting, which is far cheaper than a timer for each call.
 */

static bool is_overdue(const struct call *call, int64_t now_us)
{
    if ((call->flags & CALL_BLOCKS) && call->end_offset > 0)
        return call->give_up_us > 0 && now_us >= call->give_up_us;
    return now_us >= call->deadline_us;
}

static bool is_worth_hedging(const struct call *call, int64_t now_us)
{
    return (call->flags & CALL_HEDGED) && now_us - call->sent_us > HEDGE_US << MIN_OF(call->attempts, 8);
}

static void patrol_calls(struct link *link, int64_t now_us)
{
    list_each(item, &link->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        bool overdue = call->flow && is_overdue(call, now_us);
        if (!overdue && !(call->flow && is_worth_hedging(call, now_us)))
            continue;
        bool queued = call->end_offset > 0;
        link->node->slow_until_us = now_us + SLOW_US;
        router_doubt(link->router);
        link_withdraw(call);
        if (overdue)
            flow_timed_out(call, link->node, queued);
        else
            flow_interrupted(call, link->node, queued, "it is slow to answer");
        if (link->state == LINK_CLOSED)
            return;
    }
}

/* A silent link outlives its first timeout, because only its order keeps a later write behind a late one.
 * Returns whether the link needs watching. */
static bool patrol_link(struct link *link, int64_t now_us)
{
    const struct call *first = first_call(link);
    int64_t timeout_us = link->router->config->cluster.timeout_us;
    int64_t quiet_us = now_us - link->quiet_since_us;
    if (link->state == LINK_READY && (!first || ((first->flags & CALL_BLOCKS) && first->give_up_us == 0)))
        return false;
    if (link->state != LINK_READY && quiet_us > MIN_OF(timeout_us, LONGEST_GREETING_US))
        fail(link, "it did not answer a new connection in time");
    else if (link->state == LINK_READY && quiet_us > 2 * timeout_us && !(first->flags & CALL_BLOCKS))
        fail(link, "it has stopped answering");
    else
        patrol_calls(link, now_us);
    return true;
}

static void patrol(struct timer *timer)
{
    struct router *router = CONTAINER_OF(timer, struct router, patrol);
    bool needed = false;
    list_each(item, &router->links)
        needed |= patrol_link(CONTAINER_OF(item, struct link, in_router), router->loop->now_us);
    if (needed)
        start_patrol(router);
}

static void start_patrol(struct router *router)
{
    if (!timer_is_running(&router->patrol))
        timer_start(router->loop, &router->patrol,
                    MIN_OF(router->config->cluster.timeout_us / 10 + US_PER_MS, LONGEST_PATROL_US), patrol);
}
