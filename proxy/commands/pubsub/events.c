#include "commands/pubsub/events.h"

#include <stdatomic.h>

#define KEYSPACE "__keyspace@"
#define KEYEVENT "__keyevent@"

enum {
    LOOKALIKE_BUCKETS = 1024
};

struct lookalikes {
    atomic_int_fast64_t until_us[LOOKALIKE_BUCKETS]; /* by the hash of channel and message */
};

struct feature events_feature = {.shared_size = sizeof(struct lookalikes)};

bool events_use_channel(struct bytes channel)
{
    return bytes_start_with(channel, KEYSPACE) || bytes_start_with(channel, KEYEVENT);
}

bool events_fit_pattern(struct bytes pattern)
{
    size_t literal = 0;
    while (literal < pattern.length && !strchr("*?[\\", pattern.data[literal]))
        literal++;
    size_t common = MIN_OF(literal, strlen(KEYSPACE));
    return memcmp(pattern.data, KEYSPACE, common) == 0 || memcmp(pattern.data, KEYEVENT, common) == 0;
}

static atomic_int_fast64_t *bucket_of(const struct worker_state *worker, struct bytes channel,
                                      struct bytes message)
{
    struct lookalikes *lookalikes = feature_in_process(&events_feature, worker);
    return &lookalikes->until_us[bytes_hash(message, bytes_hash(channel, 0)) % LOOKALIKE_BUCKETS];
}

void events_prepare(struct session *session, const struct command *command, const struct args *args,
                    struct call *call)
{
    (void)command, (void)call;
    const struct worker_state *worker = session->worker;
    if (events_use_channel(args->words[1]))
        atomic_store(bucket_of(worker, args->words[1], args->words[2]),
                     worker->loop->now_us + worker->config->cluster.timeout_us);
}

/* __keyspace@0__:KEY carries the event's name, and __keyevent@0__:EVENT the key. */
static struct bytes key_of(struct bytes channel, struct bytes message)
{
    if (bytes_start_with(channel, KEYEVENT))
        return message;
    bytes_split(&channel, ':');
    return channel;
}

bool events_take_from(const struct worker_state *worker, const struct node *node, struct bytes channel,
                      struct bytes message)
{
    if (atomic_load(bucket_of(worker, channel, message)) <= worker->loop->now_us)
        return node_holds_data(node);
    return node == router_owner(&worker->router, slot_of_key(key_of(channel, message)));
}
