#include "cluster/link.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "cluster/deadlines.h"
#include "cluster/flow.h"
#include "cluster/handshake.h"
#include "cluster/reach.h"
#include "cluster/replies.h"
#include "cluster/retry.h"
#include "net/socket.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

/* How the log names a link. */
#define LINK_NAME "link %08" PRIx32 " to node %s"
#define NAME_OF(link) (uint32_t)(link)->serial, (link)->node->name

#define STRANGER                                                                                      \
    "it refuses the proxy's own user, which the cluster last accepted, so it may be another server; " \
    "if it is not, let that user in there"

/* Closing */

static void release(struct task *task)
{
    struct link *link = CONTAINER_OF(task, struct link, release);
    list_remove(&link->in_router);
    link->node->references--;
    inbox_free(&link->stream.inbox);
    slice_release(&link->busy);
    slice_release(&link->refusal);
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
    log_debug(LINK_NAME " is closed: %s", NAME_OF(link), cause);
    link->state = LINK_CLOSED;
    link->node->opening -= !link->was_ready;
    if (link->race)
        race_cancel(link->race);
    list_remove(&link->lock_check.in_router);
    stream_close(&link->stream);
    lane_forget(link);

    for (struct list *item = NULL; (item = list_pop(&link->calls));) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        if (!call->flow)
            call_free(call);
        else if (refusal.length > 0)
            retry_note_refusal(call, refusal);
        else
            retry_note_interrupted(call, link->node, has_left(link, call), cause);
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

/* For a seed that has never spoken, until one has. When only one side uses TLS, the other hangs up or waits
 * for more. */
static const char *guess_at_silence(const struct link *link)
{
    const SSL *tls = link->stream.tls;
    if (link->state != LINK_HANDSHAKE || link->heard_us != 0 || link->router->topology ||
        link->node->process != 0)
        return "";
    if (!tls)
        return "; if it is a TLS port, set tls = yes in [cluster]";
    return SSL_get_state(tls) == TLS_ST_CW_CLNT_HELLO ? "; if it is no TLS port, set tls = no in [cluster]"
                                                      : "";
}

void link_fail(struct link *link, const char *cause)
{
    char whole[sizeof link->node->last_failure];
    char address[ADDRESS_TEXT_SIZE];
    bool is_elsewhere = !address_equal(&link->address, &link->node->endpoint.address);
    (void)snprintf(whole, sizeof whole, "%s%.80s%s%s%s", is_elsewhere ? "at " : "",
                   is_elsewhere ? address_format(&link->address, address) : "", is_elsewhere ? ": " : "",
                   cause, guess_at_silence(link));
    if (link->state != LINK_READY)
        reach_note_failure(link);
    router_note_failure(link->router, link->node, whole);
    link_close(link, whole);
}

void link_hang_up(struct link *link)
{
    link->spent = link->hung_up = true;
    stream_write_now(&link->stream);
    shutdown(stream_fd(&link->stream), SHUT_WR);
}

/* Sending */

static inline void write_bytes(struct link *link, struct slice lent)
{
    stream_write(&link->stream, lent);
    link->queued += lent.bytes.length;
}

static void write_fence(struct link *link, struct call *call, enum fence_kind kind)
{
    char command[FENCE_SIZE];
    call->fence = (struct fence){random_secret(), kind};
    write_bytes(link, slice_lend(fence_command(call->fence, command)));
}

static inline void write_call(struct link *link, struct call *call)
{
    if (call->is_asking)
        write_bytes(link, slice_lend(BYTES("*1\r\n$6\r\nASKING\r\n")));
    write_bytes(link, call->payload);
    call->end_offset = link->queued;
    if (call->framing == FRAMING_FENCED)
        write_fence(link, call, link->may_echo ? FENCE_ECHO : FENCE_UNKNOWN);
}

void link_write_held(struct link *link)
{
    list_each(item, &link->calls) {
        struct call *call = CONTAINER_OF(item, struct call, in_link);
        if (call->end_offset > 0 || (call->framing == FRAMING_AUTH && item != link->calls.next)) {
            link->holds_calls = true;
            return;
        }
        write_call(link, call);
    }
    link->holds_calls = false;
}

void link_send(struct link *link, struct call *call)
{
    call->link = link;
    call->end_offset = 0;
    call->fence.kind = FENCE_NONE;
    if (link->busy.block) {
        retry_note_refusal(call, link->busy.bytes);
        return;
    }
    call->sent_us = link->router->loop->now_us;
    if (link->state == LINK_READY) {
        if (list_is_empty(&link->calls))
            link->quiet_since_us = call->sent_us;
        else if (call->framing == FRAMING_AUTH)
            link->holds_calls = true;
        if (!link->holds_calls)
            write_call(link, call);
    }
    list_append(&link->calls, &call->in_link);
    if (!timer_is_running(&link->router->deadline_tick))
        deadlines_watch(link->router);
}

struct call *link_send_backstop(struct link *link)
{
    struct call *backstop = pool_take(sizeof *backstop);
    *backstop = (struct call){0};
    write_fence(link, backstop, FENCE_UNKNOWN);
    backstop->end_offset = link->queued;
    struct list *place = &link->calls;
    while (CONTAINER_OF(place->previous, struct call, in_link)->end_offset == 0) /* calls that are held */
        place = place->previous;
    list_append(place, &backstop->in_link);
    return backstop;
}

/* HELLO needs no right. */
void link_rouse(struct link *link)
{
    if (!list_is_empty(&link->calls) || link->busy.block)
        return;
    link_send(link, call_new(link->lane, ROUTE_LINK, slice_lend(BYTES("*1\r\n$5\r\nHELLO\r\n")), NULL, NULL));
}

void link_withdraw(struct call *call)
{
    struct link *link = call->link;
    if (call->end_offset > 0) {
        struct call *placeholder = pool_take(sizeof *placeholder);
        *placeholder = (struct call){.replies = call->replies,
                                     .framing = call->framing,
                                     .patience = call->patience,
                                     .writes = call->writes,
                                     .pops = call->pops,
                                     .runs_script = call->runs_script,
                                     .is_asking = call->is_asking,
                                     .fence = call->fence,
                                     .end_offset = call->end_offset};
        list_append(&call->in_link, &placeholder->in_link);
    }
    list_remove(&call->in_link);
    call->link = NULL;
    if (link->use == LINK_PRIVATE)
        link_close(link, "its caller gave up");
}

struct bytes links_busy_error(const struct router *router)
{
    if (router->may_be_busy)
        links_each(link, router)
            if (link->busy.block)
                return link->busy.bytes;
    return BYTES("");
}

/* Receiving */

static void continue_handshake(struct link *link)
{
    struct buffer commands = {0};
    handshake_write(link, &commands);
    write_bytes(link, slice_lend(buffer_bytes(&commands)));
    buffer_free(&commands);
}

static void become_ready(struct link *link)
{
    log_debug(LINK_NAME " is ready", NAME_OF(link));
    /* One that was not let in may have reached anyone. */
    if (link->lane->user != LANE_NOBODY || link->id[0] ||
        reach_is_in_use(link->router, link->node, &link->address)) {
        router_note_success(link->node);
        reach_note_success(link);
    }
    link->state = LINK_READY;
    link->was_ready = true;
    link->node->opening--;
    link_write_held(link);
}

static void close_as_refused(struct link *link)
{
    lane_note_refusal(link);
    /* The proxy's own user is refused before it can ask who answers, and may be let in at the next address.
     */
    if (!link->id[0] && !link->router->is_locked_out &&
        !reach_is_in_use(link->router, link->node, &link->address))
        reach_note_failure(link);
    shut(link, "the node refused its sign-in or its set-up", link->refusal.bytes);
}

static void conclude_handshake(struct refresh_waiter *lock_check)
{
    struct link *link = CONTAINER_OF(lock_check, struct link, lock_check);
    if (!reach_may_trust(link))
        link_fail(link, STRANGER);
    else if (link->refusal.block)
        close_as_refused(link);
    else
        become_ready(link);
}

/* The cluster may have begun to refuse the proxy since it was last read. */
static void end_handshake(struct link *link)
{
    link->lock_check.done = conclude_handshake;
    if (link->router->ask_monitor && !reach_may_trust(link))
        router_await_refresh(link->router, &link->lock_check);
    else
        conclude_handshake(&link->lock_check);
}

void link_review_doubt(struct link *link)
{
    if (!list_is_linked(&link->lock_check.in_router) || !reach_may_trust(link))
        return;
    list_remove(&link->lock_check.in_router);
    conclude_handshake(&link->lock_check);
}

static void take_refusal(struct link *link, struct bytes error)
{
    link->refusal = slice_keep(slice_lend(error));
    end_handshake(link);
}

void link_take_handshake(struct link *link, struct bytes reply)
{
    if (list_is_linked(&link->lock_check.in_router)) { /* the rest of a round that a refusal has ended */
        inbox_consume(&link->stream.inbox, reply.length);
        return;
    }
    struct buffer cause = {0};
    enum handshake_verdict verdict = handshake_read(link, reply, &cause);
    inbox_consume(&link->stream.inbox, reply.length);
    if (verdict == HANDSHAKE_FAILED)
        link_fail(link, cause.data);
    else if (verdict == HANDSHAKE_REFUSED)
        take_refusal(link, buffer_bytes(&cause));
    else if (link->awaited_steps == 0 && link->unsent_steps != 0)
        continue_handshake(link);
    else if (link->awaited_steps == 0)
        end_handshake(link);
    buffer_free(&cause);
}

static void on_received(struct stream *stream)
{
    struct link *link = CONTAINER_OF(stream, struct link, stream);
    slice_release(&link->busy);
    link->heard_us = stream->loop->now_us;
    replies_take(link);
}

/* The error with which a node closes a connection whose command it will not read, or nothing. */
static struct bytes find_protocol_error(const struct link *link)
{
    struct bytes input = inbox_peek(&link->stream.inbox).bytes;
    if (input.length == 0 || input.data[input.length - 1] != '\n')
        return BYTES("");
    const char *before = memrchr(input.data, '\n', input.length - 1);
    struct bytes last = bytes_skip(input, before ? (size_t)(before + 1 - input.data) : 0);
    return bytes_start_with(last, "-ERR Protocol error") ? last : BYTES("");
}

/* A node may close a link that is idle, or that brought a huge command. Neither says anything about its
 * health. */
static void on_ended(struct stream *stream, const char *failure)
{
    struct link *link = CONTAINER_OF(stream, struct link, stream);
    const char *cause = failure ? failure : "it closed the connection";
    const struct call *first = link_first_call(link);
    bool was_huge = first && link->use == LINK_PRIVATE && size_may_count_as_huge(first->payload.bytes.length);
    if (link->state == LINK_READY && (link->hung_up || !first || was_huge)) {
        router_doubt(link->router);
        shut(link, cause, was_huge ? find_protocol_error(link) : BYTES(""));
    } else {
        link_fail(link, cause);
    }
}

/* Opening */

static const struct stream_handler handler = {.received = on_received, .ended = on_ended};

static void on_dialed(void *context, int fd, const struct address *address, const char *failure)
{
    struct link *link = context;
    const struct config *config = link->router->config;
    link->race = NULL;
    link->address = *address;
    if (fd < 0) {
        link_fail(link, failure);
        return;
    }
    const char *announced = link->node->endpoint.address.host;
    bool is_seed = address_equal(&link->address, &link->node->seed);
    SSL *tls = link->router->tls
                   ? reach_begin_tls(config, link->router->tls, fd, &link->address, announced, is_seed)
                   : NULL;
    if (link->router->tls && !tls) {
        close(fd);
        link_fail(link, "cannot begin a TLS session");
        return;
    }
    socket_tune(fd, config->proxy.tcp_keepalive_us);
    stream_open(&link->stream, link->router->loop, fd, tls, &handler);
    link->state = LINK_HANDSHAKE;
    handshake_plan(link);
    continue_handshake(link);
}

static void log_opening(const struct link *link)
{
    static const char *const uses[] = {
        [LINK_SHARED] = "shared", [LINK_REPLICA] = "shared, for replica reads", [LINK_PRIVATE] = "private"};
    static const char *const users[] = {
        [LANE_PROXY] = "the proxy's own user",
        [LANE_ANONYMOUS] = "clients without a password",
        [LANE_AUTH] = "the topology",
        [LANE_TRIAL] = "sign-ins",
        [LANE_NOBODY] = "asking whether it wants a password",
        [LANE_CLIENT] = "a user who has signed in",
    };
    log_debug(LINK_NAME " is opening at %s: %s, RESP%d, for %s, in database %" PRId32, NAME_OF(link),
              link->address.host, uses[link->use], link->lane->options.protocol, users[link->lane->user],
              link->lane->options.database);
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
    list_init(&link->calls);
    list_append(&router->links, &link->in_router);
    node->references++;
    node->opening++;

    struct address addresses[RACE_MAX_ADDRESSES];
    size_t count = reach_list(router, node, addresses);
    link->address = addresses[0];
    link->moves = node->moves;
    log_opening(link);
    /* Failures alternate between a name and an IP address, and each of the name's is to get its turn. */
    link->race = race_start(router->loop, addresses, count, node->dials / 2, on_dialed, link);
    deadlines_watch(router);
    return link;
}
