#include "server/http.h"

#include "base/memory.h"
#include "commands/admin/metrics.h"
#include "net/stream.h"

#define VISIT_US (10 * US_PER_S)

enum {
    MAX_CLIENTS = 64, /* then the oldest makes room, so that silent ones cannot shut probes out */
    MAX_REQUEST_BYTES = 16 << 10,
};

struct http_client {
    struct stream stream;
    struct http *http;
    struct list in_http;
    struct timer deadline;
    struct tour *tour; /* while the metrics are being gathered */
    bool wants_body;
};

static void close_client(struct http_client *client)
{
    if (client->tour)
        client->tour->context = NULL;
    timer_stop(client->stream.loop, &client->deadline);
    linger_start(&client->http->lingerers, stream_detach(&client->stream), US_PER_S);
    inbox_free(&client->stream.inbox);
    list_remove(&client->in_http);
    client->http->count--;
    free(client);
}

static void respond(struct http_client *client, const char *status, const char *type, struct bytes body)
{
    struct buffer out = {0};
    buffer_printf(&out,
                  "HTTP/1.1 %s\r\nContent-Type: text/plain; %scharset=utf-8\r\nContent-Length: %zu\r\n"
                  "Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
                  status, type, body.length);
    buffer_append(&out, client->wants_body ? body : BYTES(""));
    stream_write(&client->stream, slice_lend(buffer_bytes(&out)));
    buffer_free(&out);
}

static void respond_with_line(struct http_client *client, const char *status, const char *line)
{
    struct buffer body = {0};
    buffer_printf(&body, "%s\n", line);
    respond(client, status, "", buffer_bytes(&body));
    buffer_free(&body);
}

static void finish_metrics(struct tour *tour)
{
    struct http_client *client = tour->context;
    metrics_write(tour, true, &tour->text);
    if (client) {
        client->tour = NULL;
        respond(client, "200 OK", "version=0.0.4; ", buffer_bytes(&tour->text));
    }
}

static void route(struct http_client *client, struct bytes request)
{
    struct http *http = client->http;
    struct bytes method = bytes_split(&request, ' ');
    struct bytes target = bytes_split(&request, ' ');
    struct bytes path = bytes_split(&target, '?');
    client->wants_body = !bytes_equal(method, BYTES("HEAD"));
    if (client->wants_body && !bytes_equal(method, BYTES("GET"))) {
        respond_with_line(client, "405 Method Not Allowed", "use GET");
    } else if (bytes_equal(path, BYTES("/metrics"))) {
        client->tour = metrics_tour_new();
        client->tour->finish = finish_metrics;
        client->tour->context = client;
        tour_start(client->tour, http->shared, http->shared->main_loop);
    } else if (bytes_equal(path, BYTES("/healthz"))) {
        respond_with_line(client, "200 OK", "ok");
    } else if (bytes_equal(path, BYTES("/readyz"))) {
        const char *obstacle = http->find_obstacle(http);
        respond_with_line(client, obstacle ? "503 Service Unavailable" : "200 OK",
                          obstacle ? obstacle : "ok");
    } else {
        respond_with_line(client, "404 Not Found", "try /metrics, /healthz or /readyz");
    }
}

static void on_received(struct stream *stream)
{
    struct http_client *client = CONTAINER_OF(stream, struct http_client, stream);
    struct bytes request = inbox_peek(&stream->inbox).bytes;
    bool too_long = request.length > MAX_REQUEST_BYTES;
    if (!too_long && !bytes_contain(request, "\n\r\n") && !bytes_contain(request, "\n\n"))
        return;
    client->wants_body = true;
    stream_pause(stream, true);
    if (too_long)
        respond_with_line(client, "431 Request Header Fields Too Large", "the request is too long");
    else
        route(client, request);
}

static void on_sent(struct stream *stream)
{
    if (stream->outbox.length == 0)
        close_client(CONTAINER_OF(stream, struct http_client, stream));
}

static void on_ended(struct stream *stream, const char *failure)
{
    (void)failure;
    close_client(CONTAINER_OF(stream, struct http_client, stream));
}

static void on_deadline(struct timer *timer)
{
    close_client(CONTAINER_OF(timer, struct http_client, deadline));
}

void http_init(struct http *http, struct shared_state *shared,
               const char *(*find_obstacle)(struct http *http))
{
    *http = (struct http){.shared = shared, .find_obstacle = find_obstacle};
    list_init(&http->clients);
    linger_init(&http->lingerers, shared->main_loop, MAX_CLIENTS);
}

void http_serve(struct http *http, int fd)
{
    static const struct stream_handler events = {.received = on_received, .sent = on_sent, .ended = on_ended};
    if (http->count == MAX_CLIENTS)
        close_client(CONTAINER_OF(http->clients.next, struct http_client, in_http));
    struct http_client *client = memory_new(sizeof *client);
    client->http = http;
    http->count++;
    list_append(&http->clients, &client->in_http);
    stream_open(&client->stream, http->shared->main_loop, fd, NULL, &events);
    timer_start(http->shared->main_loop, &client->deadline, VISIT_US, on_deadline);
}

void http_close_all(struct http *http)
{
    list_each(item, &http->clients)
        close_client(CONTAINER_OF(item, struct http_client, in_http));
    linger_close_all(&http->lingerers);
}
