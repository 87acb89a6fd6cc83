/* Times single GETs, at a fixed rate or as fast as they are answered, and prints the result as JSON.
 * redis-benchmark has no fixed rate, and rounds latencies to 8 microseconds. */
#include "generator.h"

#include <poll.h>
#include <stdio.h>

enum {
    MAX_CLIENTS = 1000,
    MAX_REQUESTS = 1 << 22,
};

static struct {
    redisContext *connection;
    int64_t sent_ns; /* 0: idle */
} clients[MAX_CLIENTS];

static struct pollfd sockets[MAX_CLIENTS];
static int64_t latencies_ns[MAX_REQUESTS];
static long client_count, sent, answered;

/* Clients take turns, so that a low rate still uses them all. One of them must be idle. */
static void send_next(long keys)
{
    long turn = sent % client_count;
    while (clients[turn].sent_ns)
        turn = (turn + 1) % client_count;
    redisContext *connection = clients[turn].connection;
    redisAppendCommand(connection, "GET key:%012ld", sent++ % keys);
    clients[turn].sent_ns = now_ns();
    for (int done = 0; !done;)
        if (redisBufferWrite(connection, &done) != REDIS_OK)
            errx(1, "%s", connection->errstr);
}

/* Returns how many clients were answered. */
static int collect_replies(int64_t wait_ns)
{
    const struct timespec wait = {wait_ns / NS_PER_SECOND, wait_ns % NS_PER_SECOND};
    int ready = ppoll(sockets, client_count, &wait, NULL);
    if (ready < 0)
        err(1, "ppoll");
    for (long i = 0; i < client_count; i++) {
        if (!sockets[i].revents)
            continue;
        redisReply *reply = await_reply(clients[i].connection);
        latencies_ns[answered++] = now_ns() - clients[i].sent_ns;
        clients[i].sent_ns = 0;
        if (reply->type != REDIS_REPLY_STRING)
            errx(1, "a key is missing");
        freeReplyObject(reply);
    }
    return ready;
}

static int compare(const void *left, const void *right)
{
    int64_t a = *(const int64_t *)left, b = *(const int64_t *)right;
    return (a > b) - (a < b);
}

static double percentile_us(long percent)
{
    int64_t latency_ns = latencies_ns[answered * percent / 100];
    return (double)latency_ns / 1e3;
}

int main(int argc, char **argv)
{
    if (argc != 6)
        errx(2, "usage: latency PORT CLIENTS KEYS RATE MILLISECONDS   (a RATE of 0 means no pauses)");
    client_count = parse_number(argv[2]);
    long keys = parse_number(argv[3]), rate = parse_number(argv[4]);
    if (client_count < 1 || client_count > MAX_CLIENTS || keys < 1)
        errx(2, "there must be 1 to %d clients, and a key", MAX_CLIENTS);
    for (long i = 0; i < client_count; i++) {
        clients[i].connection = connect_to(parse_number(argv[1]));
        sockets[i] = (struct pollfd){.fd = clients[i].connection->fd, .events = POLLIN};
    }

    int64_t start_ns = now_ns(), end_ns = start_ns + parse_number(argv[5]) * (NS_PER_SECOND / 1000);
    for (int64_t now = start_ns; now < end_ns && sent < MAX_REQUESTS; now = now_ns()) {
        int64_t due_ns = rate ? start_ns + sent * NS_PER_SECOND / rate : now;
        if (sent - answered == client_count)
            collect_replies(end_ns - now);
        else if (due_ns > now)
            collect_replies(due_ns - now);
        else
            send_next(keys);
    }
    while (answered < sent)
        if (collect_replies(10 * NS_PER_SECOND) == 0)
            errx(1, "no reply in 10 s");

    double seconds = (double)(now_ns() - start_ns) / 1e9;
    qsort(latencies_ns, answered, sizeof *latencies_ns, compare);
    printf("{\"requests\": %ld, \"seconds\": %f, \"p50\": %f, \"p99\": %f}\n", answered, seconds,
           percentile_us(50), percentile_us(99));
    return 0;
}
