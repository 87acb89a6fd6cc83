#include "respan-scan/retry.h"

#include "base/clock.h"
#include "respan-scan/console.h"
#include "respan-scan/stop.h"

#include <stdatomic.h>
#include <stdio.h>

#define FIRST_PAUSE_US (50 * US_PER_MS)
#define LONGEST_PAUSE_US (2 * US_PER_S)

/* Until the server has answered once, a failed connection more likely means a wrong address
 * than an outage. */
static atomic_bool server_has_answered;

/* So that an outage is reported once, however many connections it hits. */
static atomic_int calls_retrying;

/* Whether the error is about the request or the user, so that waiting cannot help. */
static bool is_lasting(const redisReply *error)
{
    static const char *const beginnings[] = {
        "NOAUTH",      "WRONGPASS", "NOPERM",           "DENIED",      "ERR AUTH",     "ERR syntax",
        "ERR invalid", "ERR value", "ERR wrong number", "ERR unknown", "ERR Protocol",
    };
    for (size_t i = 0; i < COUNT_OF(beginnings); i++)
        if (bytes_start_with((struct bytes){error->str, error->len}, beginnings[i]))
            return true;
    return false;
}

static redisReply *call_once(struct connection *connection, int count, const char **words,
                             bool *worth_retrying)
{
    redisReply *reply = connection_call(connection, count, words);
    if (!reply) {
        *worth_retrying = server_has_answered && !stop_is_requested();
        return NULL;
    }
    server_has_answered = true;
    if (reply->type != REDIS_REPLY_ERROR)
        return reply;
    (void)snprintf(connection->failure, FAILURE_SIZE, "%s", reply->str);
    *worth_retrying = !is_lasting(reply);
    freeReplyObject(reply);
    /* Behind a balancer, a new connection may reach a proxy that is better off. */
    connection_close(connection);
    return NULL;
}

redisReply *retry_call(struct connection *connection, int count, const char **words)
{
    bool worth_retrying = false;
    redisReply *reply = call_once(connection, count, words, &worth_retrying);
    if (reply || !worth_retrying || connection->flags->retry_us == 0)
        return reply;

    if (calls_retrying++ == 0)
        console_say("%s; trying again", connection->failure);
    int64_t deadline_us = clock_us() + connection->flags->retry_us;
    for (int64_t pause_us = FIRST_PAUSE_US; !reply && worth_retrying;
         pause_us = MIN_OF(2 * pause_us, LONGEST_PAUSE_US)) {
        int64_t left_us = deadline_us - clock_us();
        if (left_us <= 0 || stop_wait(-1, 0, MIN_OF(pause_us, left_us)) == WAIT_STOPPED)
            break;
        reply = call_once(connection, count, words, &worth_retrying);
    }
    if (--calls_retrying == 0 && reply)
        console_say("the scan goes on");
    return reply;
}
