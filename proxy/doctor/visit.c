#include "doctor/visit.h"

#include "base/memory.h"
#include "cluster/reach.h"
#include "net/dial.h"

#include <sys/resource.h>
#include <unistd.h>

#define LONGEST_PATIENCE_US (5 * US_PER_S)

enum {
    MOST_AT_ONCE = 512,
    MOST_DIALS = 3,              /* of a name, each beginning at another of its addresses */
    MOST_REPLY_BYTES = 32 << 20, /* of one stage */
};

static void begin_waiting_visits(struct visits *visits);
static void dial(struct visit *visit);

static void end_visit(struct visit *visit, const char *failure)
{
    struct visits *visits = visit->visits;
    visit->failure = failure;
    if (visit->dial)
        dial_cancel(visit->dial);
    timer_stop(&visits->loop, &visit->deadline);
    stream_close(&visit->stream);
    inbox_free(&visit->stream.inbox);
    visits->under_way--;
    begin_waiting_visits(visits);
}

static void begin_next_stage(struct visit *visit)
{
    struct buffer commands = {0};
    while (visit->awaited == 0 && ++visit->stage != VISIT_DONE)
        visit->awaited = visit->visits->script(visit, &commands);
    if (visit->stage == VISIT_DONE)
        end_visit(visit, NULL);
    else
        stream_write(&visit->stream, slice_lend(buffer_bytes(&commands)));
    buffer_free(&commands);
}

static bool is_turned_away(const struct visit *visit)
{
    struct bytes reply = buffer_bytes(&visit->replies[visit->stage]);
    if (visit->stage == VISIT_SIGNING_IN)
        return resp_is_error(reply);
    return visit->stage == VISIT_GREETING &&
           (bytes_start_with(reply, "-DENIED") || bytes_start_with(reply, "-ERR max number of clients"));
}

static void on_received(struct stream *stream)
{
    struct visit *visit = CONTAINER_OF(stream, struct visit, stream);
    struct buffer *replies = &visit->replies[visit->stage];
    for (size_t length = 0; visit->awaited > 0; visit->awaited--) {
        struct bytes input = inbox_peek(&stream->inbox).bytes;
        if (replies->length + input.length > MOST_REPLY_BYTES) {
            end_visit(visit, "its replies are too long");
            return;
        }
        enum frame_status status = reply_frame(&visit->framer, input, REPLY_MAX_NESTING, &length);
        if (status == FRAME_INVALID)
            end_visit(visit, "what it sent is not RESP");
        if (status != FRAME_WHOLE)
            return;
        buffer_append(replies, (struct bytes){input.data, length});
        inbox_consume(&stream->inbox, length);
    }
    if (is_turned_away(visit))
        end_visit(visit, NULL);
    else
        begin_next_stage(visit);
}

static void on_ended(struct stream *stream, const char *failure)
{
    end_visit(CONTAINER_OF(stream, struct visit, stream), failure ? failure : "it closed the connection");
}

static void on_deadline(struct timer *timer)
{
    struct visit *visit = CONTAINER_OF(timer, struct visit, deadline);
    if (visit->dial && !address_is_numeric(&visit->address) && visit->dials < MOST_DIALS) {
        dial_cancel(visit->dial);
        dial(visit);
        return;
    }
    visit->timed_out = true;
    end_visit(visit, "no answer in time");
}

static void on_dialed(void *context, int fd, const char *failure)
{
    static const struct stream_handler handler = {.received = on_received, .ended = on_ended};
    struct visit *visit = context;
    struct visits *visits = visit->visits;
    visit->dial = NULL;
    if (fd < 0) {
        end_visit(visit, failure);
        return;
    }
    SSL *tls = visits->tls ? reach_begin_tls(visits->config, visits->tls, fd, &visit->address,
                                             visit->announced, false)
                           : NULL;
    if (visits->tls && !tls) {
        close(fd);
        end_visit(visit, "cannot begin a TLS session");
        return;
    }
    stream_open(&visit->stream, &visits->loop, fd, tls, &handler);
    begin_next_stage(visit);
}

static void dial(struct visit *visit)
{
    struct visits *visits = visit->visits;
    visit->stage = VISIT_DIALING;
    visit->dial = dial_start(&visits->loop, &visit->address, visit->dials++, on_dialed, visit);
    timer_start(&visits->loop, &visit->deadline, visits->patience_us, on_deadline);
}

static void begin_waiting_visits(struct visits *visits)
{
    struct list *item = NULL;
    while (visits->under_way < visits->most_at_once && (item = list_pop(&visits->waiting))) {
        struct visit *visit = CONTAINER_OF(item, struct visit, in_visits);
        list_append(&visits->begun, item);
        visits->under_way++;
        dial(visit);
    }
    if (visits->under_way == 0)
        ev_break(visits->loop.ev, EVBREAK_ONE);
}

bool visits_run(struct visits *visits)
{
    ev_now_update(visits->loop.ev);
    begin_waiting_visits(visits);
    if (visits->under_way == 0)
        return false;
    ev_run(visits->loop.ev, 0);
    return true;
}

bool visits_init(struct visits *visits, const struct config *config, SSL_CTX *tls, visit_script *script)
{
    struct rlimit files = {0};
    getrlimit(RLIMIT_NOFILE, &files);
    *visits = (struct visits){
        .config = config,
        .tls = tls,
        .script = script,
        .patience_us = MIN_OF(config->cluster.timeout_us, LONGEST_PATIENCE_US),
        .most_at_once = MAX_OF(1, MIN_OF(files.rlim_cur / 2, MOST_AT_ONCE)),
    };
    list_init(&visits->waiting);
    list_init(&visits->begun);
    return loop_init(&visits->loop);
}

static struct visit *find_visit(struct list *list, const struct address *address, const char *announced)
{
    list_each(item, list) {
        struct visit *visit = CONTAINER_OF(item, struct visit, in_visits);
        if (address_equal(&visit->address, address) && strcmp(visit->announced, announced) == 0)
            return visit;
    }
    return NULL;
}

static struct visit *new_visit(struct visits *visits, const struct address *address, const char *announced)
{
    struct visit *visit = memory_new(sizeof *visit);
    visit->visits = visits;
    visit->address = *address;
    address_format(address, visit->name);
    bytes_to_string(bytes_of(announced), visit->announced, sizeof visit->announced);
    list_append(&visits->waiting, &visit->in_visits);
    return visit;
}

struct visit *visits_add(struct visits *visits, const struct address *address, const char *announced)
{
    if (!visits->tls || visits->config->cluster.tls_server_name[0] || strcmp(announced, address->host) == 0)
        announced = "";
    struct visit *visit = find_visit(&visits->begun, address, announced);
    if (!visit)
        visit = find_visit(&visits->waiting, address, announced);
    return visit ? visit : new_visit(visits, address, announced);
}

struct visit *visits_repeat(struct visits *visits, const struct visit *earlier)
{
    return new_visit(visits, &earlier->address, earlier->announced);
}

void visits_destroy(struct visits *visits)
{
    for (struct list *item = NULL; (item = list_pop(&visits->begun));) {
        struct visit *visit = CONTAINER_OF(item, struct visit, in_visits);
        for (size_t i = 0; i < COUNT_OF(visit->replies); i++)
            buffer_free(&visit->replies[i]);
        free(visit);
    }
    loop_drain(&visits->loop);
    loop_destroy(&visits->loop);
}

struct resp_value visit_reply(const struct visit *visit, enum visit_stage stage, size_t index)
{
    struct bytes rest = buffer_bytes(&visit->replies[stage]);
    for (; index > 0; index--)
        resp_next(&rest);
    return resp_next(&rest);
}
