#include "command/blocking.h"

#include "base/memory.h"
#include "cluster/link.h"
#include "command/forward.h"
#include "resp/write.h"

#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#define NUDGE_US (20 * US_PER_MS)
#define LONGEST_TIMEOUT_US (INT64_MAX / 4)

enum {
    MAX_PINNED_STREAMS = 256
};

struct blocked {
    struct request *request;
    struct call *call; /* NULL while the ends of streams are looked up */
    size_t stream;     /* the one that is being looked up */
    int64_t ends_us;   /* 0: never */
    bool with_error;
    struct timer nudge;
};

static bool reads_streams(const struct command *command)
{
    return bytes_start_with(bytes_of(command->name), "xread");
}

/* The index of the timeout among the words, or 0 if there is none or the command is not known here. */
static size_t find_timeout(const struct command *command, const struct args *args)
{
    static const char *const at_the_end[] = {"blpop",  "brpop",    "brpoplpush",
                                             "blmove", "bzpopmin", "bzpopmax"};
    for (size_t i = 0; i < COUNT_OF(at_the_end); i++)
        if (strcmp(command->name, at_the_end[i]) == 0)
            return args->count - 1;
    if (strcmp(command->name, "blmpop") == 0 || strcmp(command->name, "bzmpop") == 0)
        return 1;
    for (size_t i = 1; reads_streams(command) && i + 1 < args->count && !bytes_is_keyword(args->words[i], "streams");
         i++) {
        if (bytes_is_keyword(args->words[i], "block"))
            return i + 1;
        i += bytes_is_keyword(args->words[i], "group") ? 2 : 0;
    }
    return 0;
}

bool blocking_applies(const struct command *command, const struct args *args)
{
    return !reads_streams(command) || find_timeout(command, args) > 0;
}

const char *blocking_read_seconds(struct bytes word, int64_t *timeout_us)
{
    char text[128];
    char *end = text;
    long double seconds = bytes_to_string(word, text, sizeof text) ? strtold(text, &end) : 0;
    if (end == text || *end || isspace((unsigned char)text[0]) || isnan(seconds))
        return "ERR timeout is not a float or out of range";
    if (seconds < 0)
        return "ERR timeout is negative";
    if (seconds * 1000 > (long double)INT64_MAX)
        return "ERR timeout is out of range";
    *timeout_us = (int64_t)ceill(MIN_OF(seconds * US_PER_S, (long double)LONGEST_TIMEOUT_US));
    return NULL;
}

/* 0 also for a malformed one, which the node will refuse. */
static int64_t read_timeout_us(const struct command *command, const struct args *args)
{
    size_t at = find_timeout(command, args);
    int64_t timeout = 0;
    if (at > 0 && !reads_streams(command))
        blocking_read_seconds(args->words[at], &timeout);
    else if (at > 0 && bytes_to_int64(args->words[at], &timeout))
        timeout = MIN_OF(MAX_OF(timeout, 0), LONGEST_TIMEOUT_US / US_PER_MS) * US_PER_MS;
    return timeout;
}

/* The command in `wire` with one word changed, in the service's scratch buffer. */
static struct bytes with_word(struct service *service, struct slice wire, size_t at, struct bytes word)
{
    struct args args = service_reread(service, wire);
    struct buffer *out = service_scratch(service);
    resp_array(out, args.count);
    for (size_t i = 0; i < args.count; i++)
        resp_bulk(out, i == at ? word : args.words[i]);
    return buffer_bytes(out);
}

/* Whatever the error, if the call goes again it must wait only for the time that is left. */
static bool shorten_timeout(struct call *call, struct bytes error)
{
    (void)error;
    struct request *request = call->context;
    struct service *service = request->session->service;
    const struct blocked *blocked = request->job;
    if (blocked->ends_us == 0)
        return false;
    int64_t left_ms = MAX_OF((blocked->ends_us - service->loop->now_us) / US_PER_MS + 1, 2);
    char left[32];
    if (reads_streams(request->command))
        (void)snprintf(left, sizeof left, "%" PRId64, left_ms);
    else
        (void)snprintf(left, sizeof left, "%" PRId64 ".%03" PRId64, left_ms / 1000, left_ms % 1000);

    struct args args = service_reread(service, call->payload);
    size_t at = find_timeout(request->command, &args);
    call_replace_payload(call, with_word(service, call->payload, at, bytes_of(left)));
    call->give_up_us = MAX_OF(blocked->ends_us, service->loop->now_us) + service->config->cluster.timeout_us;
    return false;
}

static void ignore_reply(struct call *call, const struct answer *answer)
{
    (void)call;
    if (bytes_start_with(answer->reply.bytes, "-NOPERM"))
        log_warning("the proxy's own user needs +client|unblock to end a blocked command");
}

/* Only the node can end the wait without the risk of losing an element. The request to do so travels on
 * another link and may come too early, so it is repeated. */
static void nudge(struct timer *timer)
{
    struct blocked *blocked = CONTAINER_OF(timer, struct blocked, nudge);
    struct request *request = blocked->request;
    struct service *service = request->session->service;
    struct link *link = blocked->call ? blocked->call->link : NULL;
    if (!link || link->state != LINK_READY || link->client_id == 0) {
        flow_cancel_all(&request->session->flow, request);
        request_answer_bytes(request, blocked->with_error ? ERROR_UNBLOCKED
                                                          : resp_null_array(request->session->protocol));
        return;
    }
    char command[64];
    (void)snprintf(command, sizeof command, "CLIENT UNBLOCK %" PRId64 " %s", link->client_id,
                   blocked->with_error ? "ERROR" : "TIMEOUT");
    struct buffer *payload = service_scratch(service);
    resp_command_text(payload, command);
    struct call *call =
        call_new(&service->own_lane, ROUTE_NODE, slice_lend(buffer_bytes(payload)), ignore_reply, NULL);
    call->node = link->node;
    flow_send(&service->own_flow, call);
    blocked->call->flags |= CALL_KEEPS_LINK;
    timer_start(service->loop, timer, NUDGE_US, nudge);
}

static void unblock(struct request *request, bool with_error)
{
    struct blocked *blocked = request->job;
    request->unblock = NULL;
    blocked->with_error = with_error;
    timer_start(request->session->service->loop, &blocked->nudge, 0, nudge);
}

/* A call that went again because its link was lost has begun its timeout anew. */
static void end_if_resent(struct timer *timer)
{
    const struct blocked *blocked = CONTAINER_OF(timer, struct blocked, nudge);
    if (blocked->call && (blocked->call->flags & CALL_RETRIED))
        unblock(blocked->request, false);
}

/* A link that was nudged is not lent again, lest a late nudge hit its next user. */
static void on_answered(struct call *call, const struct answer *answer)
{
    if (answer->link && (call->flags & CALL_KEEPS_LINK))
        link_close(answer->link, "it was unblocked");
    request_relay(call, answer);
}

static void release_blocked(struct request *request)
{
    struct blocked *blocked = request->job;
    timer_stop(request->session->service->loop, &blocked->nudge);
    pool_give(blocked, sizeof *blocked);
}

static void send_command(struct request *request, const struct args *args)
{
    struct blocked *blocked = request->job;
    struct key_summary keys = keys_summarise(&request->command->keys, args->words, args->count);
    struct call *call = blocked->call = forward_call(request, keys.slot, args->wire, on_answered);
    if (blocked->ends_us > 0)
        call->give_up_us = blocked->ends_us + request->session->service->config->cluster.timeout_us;
    call->flags = (uint16_t)((call->flags & CALL_WRITES) | CALL_PRIVATE | CALL_BLOCKS);
    call->amend = shorten_timeout;
    request_send(request, call);
}

/* To a node, "$" is a stream's end when the command arrives, so an XREAD that had to go again would skip what
 * was added meanwhile. Each "$" is therefore first replaced by the id of the stream's last entry. */

static void pin_next_stream(struct request *request, const struct args *args);

/* If the node will not tell, the "$" stays. */
static void on_last_entry(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct resp_value entries = resp_read(answer->reply.bytes);
    if (answer->outcome != OUTCOME_REPLY) {
        request_answer(request, answer->reply);
        return;
    }
    if (entries.type == '*') {
        struct bytes id = entries.number > 0 ? resp_element(resp_element(entries, 0), 0).text : BYTES("0-0");
        struct bytes pinned = with_word(request->session->service, request->text, call->index, id);
        slice_release(&request->text);
        request->text = slice_keep(slice_lend(pinned));
    }
    struct args args = request_args(request);
    pin_next_stream(request, &args);
}

static void pin_next_stream(struct request *request, const struct args *args)
{
    struct blocked *blocked = request->job;
    struct key_walk walk = {.specs = &request->command->keys, .words = args->words, .count = args->count};
    size_t first = keys_next(&walk);
    size_t streams = (args->count - first) / 2;
    while (blocked->stream < streams && !bytes_is_keyword(args->words[first + streams + blocked->stream], "$"))
        blocked->stream++;
    if (blocked->stream == streams || streams > MAX_PINNED_STREAMS) {
        send_command(request, args);
        return;
    }
    size_t at = first + blocked->stream++;
    struct bytes words[] = {BYTES("XREVRANGE"), args->words[at], BYTES("+"),
                            BYTES("-"),         BYTES("COUNT"),  BYTES("1")};
    struct buffer *payload = service_scratch(request->session->service);
    resp_command(payload, words, COUNT_OF(words));
    request_keep_text(request, args);
    struct call *call = request_call(request, ROUTE_SLOT, slice_lend(buffer_bytes(payload)), on_last_entry);
    call->slot = slot_of_key(args->words[at]);
    call->index = (uint32_t)(at + streams);
    request_send(request, call);
}

void blocking_run(struct request *request, const struct args *args)
{
    int64_t timeout_us = read_timeout_us(request->command, args);
    struct blocked *blocked = pool_take(sizeof *blocked);
    *blocked = (struct blocked){.request = request};
    if (timeout_us > 0)
        blocked->ends_us = request->session->service->loop->now_us + timeout_us;
    request_set_job(request, blocked, release_blocked);
    request_block(request, unblock);
    if (strcmp(request->command->name, "xread") != 0) {
        send_command(request, args);
        return;
    }
    if (timeout_us > 0)
        timer_start(request->session->service->loop, &blocked->nudge, timeout_us, end_if_resent);
    pin_next_stream(request, args);
}
