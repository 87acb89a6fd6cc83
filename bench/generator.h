/* What the load generators share: a loopback connection on which any error ends the program. */
#pragma once

#include <err.h>
#include <hiredis/hiredis.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

#define NS_PER_SECOND INT64_C(1000000000)

static inline int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

static inline long parse_number(const char *text)
{
    char *end;
    long number = strtol(text, &end, 10);
    if (end == text || *end || number < 0)
        errx(2, "\"%s\" is not a number", text);
    return number;
}

static inline redisContext *connect_to(long port)
{
    const struct timeval patience = {.tv_sec = 10};
    redisContext *connection = redisConnectWithTimeout("127.0.0.1", (int)port, patience);
    if (!connection || connection->err || redisSetTimeout(connection, patience) != REDIS_OK)
        errx(1, "cannot connect to port %ld", port);
    return connection;
}

/* Sends what was appended, and waits for a reply that is no error. The caller frees it. */
static inline redisReply *await_reply(redisContext *connection)
{
    void *received;
    if (redisGetReply(connection, &received) != REDIS_OK)
        errx(1, "%s", connection->errstr);
    redisReply *reply = received;
    if (reply->type == REDIS_REPLY_ERROR)
        errx(1, "%s", reply->str);
    return reply;
}
