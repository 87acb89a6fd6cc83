#include "server/http.h"

#include "base/memory.h"
#include "commands/admin/metrics.h"
#include "net/stream.h"

#define VISIT_US (10 * US_PER_S)

enum {
    MAX_VISITORS = 64, /* then the oldest makes room, so that silent ones cannot shut probes out */
    MAX_REQUEST_BYTES = 16 << 10,
};

struct visitor {
    struct stream stream;
    struct http *http;
    struct list in_http;
    struct timer deadline;
    struct tour *tour; /* while the metrics are being gathered */
    bool wants_body;
};

static void close_visitor(struct visitor *visitor)
{
    if (visitor->tour)
        visitor->tour->context = NULL;
    timer_stop(visitor->stream.loop, &visitor->deadline);
    linger_start(&visitor->http->lingerers, stream_detach(&visitor->stream), US_PER_S);
    inbox_free(&visitor->stream.inbox);
    list_remove(&visitor->in_http);
    visitor->http->count--;
    free(visitor);
}

static void respond(struct visitor *visitor, const char *status, const char *type, struct bytes body)
{
    struct buffer out = {0};
    buffer_printf(&out,
                  "HTTP/1.1 %s\r\nContent-Type: text/plain; %scharset=utf-8\r\nContent-Length: %zu\r\n"
                  "Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
                  status, type, body.length);
    buffer_append(&out, visitor->wants_body ? body : BYTES(""));
    stream_write(&visitor->stream, slice_lend(buffer_bytes(&out)));
    buffer_free(&out);
}

static void respond_with_line(struct visitor *visitor, const char *status, const char *line)
{
    struct buffer body = {0};
    buffer_printf(&body, "%s\n", line);
    respond(visitor, status, "", buffer_bytes(&body));
    buffer_free(&body);
}

static void finish_metrics(struct tour *tour)
{
    struct visitor *visitor = tour->context;
    metrics_write(tour, true, &tour->text);
    if (visitor) {
        visitor->tour = NULL;
        respond(visitor, "200 OK", "version=0.0.4; ", buffer_bytes(&tour->text));
    }
}

static void route(struct visitor *visitor, struct bytes request)
{
    struct http *http = visitor->http;
    struct bytes method = bytes_split(&request, ' ');
    struct bytes target = bytes_split(&request, ' ');
    struct bytes path = bytes_split(&target, '?');
    visitor->wants_body = !bytes_equal(method, BYTES("HEAD"));
    if (visitor->wants_body && !bytes_equal(method, BYTES("GET"))) {
        respond_with_line(visitor, "405 Method Not Allowed", "use GET");
    } else if (bytes_equal(path, BYTES("/metrics"))) {
        visitor->tour = metrics_tour_new();
        visitor->tour->finish = finish_metrics;
        visitor->tour->context = visitor;
        tour_start(visitor->tour, http->fleet, http->fleet->main_loop);
    } else if (bytes_equal(path, BYTES("/healthz"))) {
        respond_with_line(visitor, "200 OK", "ok");
    } else if (bytes_equal(path, BYTES("/readyz"))) {
        const char *obstacle = http->find_obstacle(http);
        respond_with_line(visitor, obstacle ? "503 Service Unavailable" : "200 OK",
                          obstacle ? obstacle : "ok");
    } else {
        respond_with_line(visitor, "404 Not Found", "try /metrics, /healthz or /readyz");
    }
}

static void on_received(struct stream *stream)
{
    struct visitor *visitor = CONTAINER_OF(stream, struct visitor, stream);
    struct bytes request = inbox_peek(&stream->inbox).bytes;
    bool too_long = request.length > MAX_REQUEST_BYTES;
    if (!too_long && !bytes_contain(request, "\n\r\n") && !bytes_contain(request, "\n\n"))
        return;
    visitor->wants_body = true;
    stream_pause(stream, true);
    if (too_long)
        respond_with_line(visitor, "431 Request Header Fields Too Large", "the request is too long");
    else
        route(visitor, request);
}

static void on_sent(struct stream *stream)
{
    if (stream->outbox.length == 0)
        close_visitor(CONTAINER_OF(stream, struct visitor, stream));
}

static void on_ended(struct stream *stream, const char *failure)
{
    (void)failure;
    close_visitor(CONTAINER_OF(stream, struct visitor, stream));
}

static void on_deadline(struct timer *timer)
{
    close_visitor(CONTAINER_OF(timer, struct visitor, deadline));
}

void http_init(struct http *http, struct fleet *fleet, const char *(*find_obstacle)(struct http *http))
{
    *http = (struct http){.fleet = fleet, .find_obstacle = find_obstacle};
    list_init(&http->visitors);
    linger_init(&http->lingerers, fleet->main_loop, MAX_VISITORS);
}

void http_serve(struct http *http, int fd)
{
    static const struct stream_handler events = {.received = on_received, .sent = on_sent, .ended = on_ended};
    if (http->count == MAX_VISITORS)
        close_visitor(CONTAINER_OF(http->visitors.next, struct visitor, in_http));
    struct visitor *visitor = memory_new(sizeof *visitor);
    visitor->http = http;
    http->count++;
    list_append(&http->visitors, &visitor->in_http);
    stream_open(&visitor->stream, http->fleet->main_loop, fd, NULL, &events);
    timer_start(http->fleet->main_loop, &visitor->deadline, VISIT_US, on_deadline);
}

void http_close_all(struct http *http)
{
    list_each(item, &http->visitors)
        close_visitor(CONTAINER_OF(item, struct visitor, in_http));
    linger_close_all(&http->lingerers);
}
