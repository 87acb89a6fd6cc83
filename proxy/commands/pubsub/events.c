#include "commands/pubsub/events.h"

#include "session/worker_state.h"

#define KEYSPACE "__keyspace@"
#define KEYEVENT "__keyevent@"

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

static atomic_int_fast64_t *bucket_of(const struct service *service, struct bytes channel,
                                      struct bytes message)
{
    return &service->fleet->lookalikes
                .until_us[bytes_hash(message, bytes_hash(channel, 0)) % LOOKALIKE_BUCKETS];
}

void events_note_published(struct service *service, struct bytes channel, struct bytes message)
{
    if (events_use_channel(channel))
        atomic_store(bucket_of(service, channel, message),
                     service->loop->now_us + service->config->cluster.timeout_us);
}

/* __keyspace@0__:KEY carries the event's name, and __keyevent@0__:EVENT the key. */
static struct bytes key_of(struct bytes channel, struct bytes message)
{
    if (bytes_start_with(channel, KEYEVENT))
        return message;
    bytes_split(&channel, ':');
    return channel;
}

bool events_take_from(const struct service *service, const struct node *node, struct bytes channel,
                      struct bytes message)
{
    if (atomic_load(bucket_of(service, channel, message)) <= service->loop->now_us)
        return node_holds_data(node);
    return node == router_owner(&service->router, slot_of_key(key_of(channel, message)));
}
