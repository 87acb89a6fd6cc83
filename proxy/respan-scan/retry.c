#include "respan-scan/retry.h"

#include "base/clock.h"
#include "base/memory.h"
#include "respan-scan/console.h"
#include "respan-scan/stop.h"

#include <stdatomic.h>

#define FIRST_PAUSE_US (50 * US_PER_MS)
#define LONGEST_PAUSE_US (2 * US_PER_S)

/* So that an outage is reported once, however many connections it hits. */
static atomic_int pipelines_retrying;

/* The commands that are not yet settled. */
struct backlog {
    struct pipeline *pipeline;
    size_t *indexes;
    size_t count;
};

static void send_backlog(struct connection *connection, const struct backlog *backlog)
{
    struct buffer commands = {0};
    for (size_t i = 0; i < backlog->count; i++)
        backlog->pipeline->write(backlog->pipeline, backlog->indexes[i], &commands);
    connection_send(connection, buffer_bytes(&commands));
    buffer_free(&commands);
}

/* Reads on past an error, since the commands behind it have run. */
static void receive_backlog(struct connection *connection, struct backlog *backlog)
{
    size_t kept = 0;
    for (size_t i = 0; i < backlog->count; i++) {
        redisReply *reply = connection->reader ? connection_receive(connection) : NULL;
        if (!backlog->pipeline->read(backlog->pipeline, backlog->indexes[i], reply)) {
            if (reply && kept == 0)
                connection_note_refusal(connection, reply);
            backlog->indexes[kept++] = backlog->indexes[i];
        }
        freeReplyObject(reply);
    }
    backlog->count = kept;
}

static bool attempt(struct connection *connection, struct backlog *backlog)
{
    if (!connection_open(connection) || stop_is_requested())
        return false;
    send_backlog(connection, backlog);
    receive_backlog(connection, backlog);
    if (backlog->count > 0) /* Behind a balancer, a new connection may reach a proxy that is better off. */
        connection_close(connection);
    return backlog->count == 0;
}

/* Until the server has answered once, a failed connection more likely means a wrong address than an outage.
 */
static bool is_worth_retrying(const struct connection *connection)
{
    if (stop_is_requested() || connection->flags->retry_us == 0)
        return false;
    if (connection->failure_kind == FAILURE_NO_REPLY)
        return connection_server_kind() != SERVER_NOT_MET;
    return connection->failure_kind == FAILURE_PASSING;
}

static bool persist(struct connection *connection, struct backlog *backlog)
{
    if (pipelines_retrying++ == 0)
        console_say("%s; trying again", connection->failure);
    bool done = false;
    int64_t deadline_us = clock_us() + connection->flags->retry_us;
    for (int64_t pause_us = FIRST_PAUSE_US; !done && is_worth_retrying(connection);
         pause_us = MIN_OF(2 * pause_us, LONGEST_PAUSE_US)) {
        int64_t left_us = deadline_us - clock_us();
        if (left_us <= 0 || stop_wait(-1, 0, MIN_OF(pause_us, left_us)) == WAIT_STOPPED)
            break;
        done = attempt(connection, backlog);
    }
    if (--pipelines_retrying == 0 && done)
        console_say("the scan goes on");
    return done;
}

static bool run(struct connection *connection, struct pipeline *pipeline, bool retries)
{
    struct backlog backlog = {pipeline, memory_array(pipeline->count + 1, sizeof(size_t)), pipeline->count};
    for (size_t i = 0; i < pipeline->count; i++)
        backlog.indexes[i] = i;
    bool done = attempt(connection, &backlog) ||
                (retries && is_worth_retrying(connection) && persist(connection, &backlog));
    free(backlog.indexes);
    return done;
}

bool retry_pipeline(struct connection *connection, struct pipeline *pipeline)
{
    return run(connection, pipeline, true);
}

bool retry_never(struct connection *connection, struct pipeline *pipeline)
{
    return run(connection, pipeline, false);
}
