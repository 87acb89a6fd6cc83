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

struct blocked {
    struct request *request;
    struct call *call;
    int64_t ends_us; /* 0: never */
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
    for (size_t i = 1; reads_streams(command) && i + 1 < args->count && !bytes_is(args->words[i], "streams");
         i++) {
        if (bytes_is(args->words[i], "block"))
            return i + 1;
        i += bytes_is(args->words[i], "group") ? 2 : 0;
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
    struct buffer *payload = service_scratch(service);
    resp_array(payload, args.count);
    for (size_t i = 0; i < args.count; i++)
        resp_bulk(payload, i == at ? bytes_of(left) : args.words[i]);
    call_replace_payload(call, buffer_bytes(payload));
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
    struct link *link = blocked->call->link;
    if (!link || link->state != LINK_READY || link->client_id == 0) {
        flow_cancel(blocked->call);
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

void blocking_run(struct request *request, const struct args *args)
{
    const struct service *service = request->session->service;
    int64_t timeout_us = read_timeout_us(request->command, args);
    struct key_summary keys = keys_summarise(&request->command->keys, args->words, args->count);
    struct call *call = forward_call(request, keys.slot, args->wire, on_answered);
    struct blocked *blocked = pool_take(sizeof *blocked);
    *blocked = (struct blocked){.request = request, .call = call};
    if (timeout_us > 0) {
        blocked->ends_us = service->loop->now_us + timeout_us;
        call->give_up_us = blocked->ends_us + service->config->cluster.timeout_us;
    }
    call->flags = (uint16_t)((call->flags & CALL_WRITES) | CALL_PRIVATE | CALL_BLOCKS);
    call->amend = shorten_timeout;
    request_set_job(request, blocked, release_blocked);
    request_block(request, unblock);
    request_send(request, call);
}
