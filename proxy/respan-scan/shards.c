#include "respan-scan/shards.h"

#include "base/clock.h"
#include "base/memory.h"
#include "resp/write.h"
#include "respan-scan/console.h"
#include "respan-scan/retry.h"

#include <pthread.h>

#define REFRESH_INTERVAL_US US_PER_S

enum {
    MAX_NODES = SLOT_COUNT /* over a whole run. Slots of any more count as having no known owner */
};

struct node {
    char address[ADDRESS_TEXT_SIZE];
    bool is_failed; /* so the cluster says, for now */
    bool is_lost;   /* the proxy gave up on it during this run */
    struct slot_set left_out;
};

struct shards {
    pthread_mutex_t lock;
    bool skips, retries, has_changed;
    int64_t asked_us;
    struct node *nodes[MAX_NODES];
    size_t node_count;
    struct node *owner[SLOT_COUNT]; /* the last that was known */
};

struct shards *shards_create(const struct flags *flags)
{
    struct shards *shards = memory_new(sizeof *shards);
    pthread_mutex_init(&shards->lock, NULL);
    shards->skips = flags->skips_unreachable;
    shards->retries = flags->retry_us > 0;
    return shards;
}

void shards_destroy(struct shards *shards)
{
    for (size_t i = 0; i < shards->node_count; i++)
        free(shards->nodes[i]);
    free(shards);
}

/* The map */

static struct node *find_node(const struct shards *shards, struct bytes address)
{
    for (size_t i = 0; i < shards->node_count; i++)
        if (bytes_equal(bytes_of(shards->nodes[i]->address), address))
            return shards->nodes[i];
    return NULL;
}

static struct node *meet_node(struct shards *shards, struct bytes address)
{
    struct node *node = find_node(shards, address);
    if (node || shards->node_count == MAX_NODES)
        return node;
    node = shards->nodes[shards->node_count++] = memory_new(sizeof *node);
    (void)bytes_to_string(address, node->address, sizeof node->address);
    return node;
}

static void assign(struct shards *shards, struct node *node, struct bytes range)
{
    uint64_t first = 0;
    if (!bytes_to_uint64(bytes_split(&range, '-'), &first))
        return;
    uint64_t last = first;
    if (range.length > 0 && !bytes_to_uint64(range, &last))
        return;
    for (uint64_t slot = first; slot <= last && slot < SLOT_COUNT; slot++) {
        shards->has_changed |= shards->owner[slot] && shards->owner[slot] != node;
        shards->owner[slot] = node;
    }
}

/* As in "ID 10.0.0.7:6379 primary - ok 0-5460 9000". */
static void read_line(struct shards *shards, struct bytes line)
{
    enum {
        ID,
        ADDRESS,
        ROLE,
        PRIMARY,
        HEALTH,
        WORDS
    };
    struct bytes words[WORDS];
    for (size_t i = 0; i < WORDS; i++)
        words[i] = bytes_split(&line, ' ');
    struct node *node = bytes_is(words[ROLE], "primary") ? meet_node(shards, words[ADDRESS]) : NULL;
    if (node && line.length > 0) /* A line without slots may be that of a former node at the same address. */
        node->is_failed = bytes_is(words[HEALTH], "failed");
    while (node && line.length > 0)
        assign(shards, node, bytes_split(&line, ' '));
}

struct map_call {
    struct pipeline pipeline;
    struct shards *shards;
};

static void write_question(struct pipeline *pipeline, size_t index, struct buffer *out)
{
    (void)pipeline;
    (void)index;
    resp_command_text(out, "PROXY NODES");
}

static bool read_map(struct pipeline *pipeline, size_t index, const redisReply *reply)
{
    (void)index;
    struct shards *shards = ((struct map_call *)pipeline)->shards;
    bool is_map = reply && reply->type == REDIS_REPLY_STRING;
    pthread_mutex_lock(&shards->lock);
    shards->asked_us = clock_us();
    for (struct bytes rest = is_map ? reply_text(reply) : BYTES(""); rest.length > 0;)
        read_line(shards, bytes_split(&rest, '\n'));
    pthread_mutex_unlock(&shards->lock);
    return is_map;
}

bool shards_read(struct shards *shards, struct connection *connection, bool retries)
{
    struct map_call call = {{1, write_question, read_map}, shards};
    return (retries ? retry_pipeline : retry_never)(connection, &call.pipeline);
}

void shards_refresh(struct shards *shards, struct connection *connection)
{
    int64_t now_us = clock_us();
    pthread_mutex_lock(&shards->lock);
    bool is_due = now_us - shards->asked_us >= REFRESH_INTERVAL_US;
    if (is_due)
        shards->asked_us = now_us;
    pthread_mutex_unlock(&shards->lock);
    if (is_due)
        shards_read(shards, connection, false);
}

bool shards_have_changed(struct shards *shards)
{
    pthread_mutex_lock(&shards->lock);
    bool has_changed = shards->has_changed;
    pthread_mutex_unlock(&shards->lock);
    return has_changed;
}

struct bytes shards_node_of(struct shards *shards, unsigned slot)
{
    pthread_mutex_lock(&shards->lock);
    const struct node *node = shards->owner[slot];
    pthread_mutex_unlock(&shards->lock);
    return bytes_of(node ? node->address : "");
}

/* Leaving slots out */

unsigned shards_skip(struct shards *shards, unsigned first, unsigned end)
{
    if (!shards->skips)
        return first;
    pthread_mutex_lock(&shards->lock);
    for (struct node *node;
         first < end && (node = shards->owner[first]) && (node->is_failed || node->is_lost);)
        slot_set_add(&node->left_out, first++);
    pthread_mutex_unlock(&shards->lock);
    return first;
}

/* Only in the errors with which the proxy gives up on a node. */
static struct bytes address_in_error(struct bytes error, bool retries)
{
    static const struct {
        const char *before, *after;
        bool is_worth_retrying;
    } forms[] = {
        {"CLUSTERDOWN cannot read node ", "", false},
        {"ERR node ", "is unreachable", false},
        {"ERR node ", "did not answer in", false},
        {"ERR node ", "was lost", true},
    };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        if (!bytes_start_with(error, forms[i].before) || (retries && forms[i].is_worth_retrying))
            continue;
        struct bytes rest = bytes_skip(error, strlen(forms[i].before));
        struct bytes address = bytes_split(&rest, ' ');
        address.length -= address.length > 0 && address.data[address.length - 1] == ':';
        if (bytes_start_with(rest, forms[i].after))
            return address;
    }
    return BYTES("");
}

bool shards_excuse(struct shards *shards, unsigned slot, const redisReply *reply)
{
    if (!shards->skips || !reply || reply->type != REDIS_REPLY_ERROR)
        return false;
    struct bytes address = address_in_error(reply_text(reply), shards->retries);
    pthread_mutex_lock(&shards->lock);
    struct node *node = address.length > 0 ? meet_node(shards, address) : NULL;
    if (node) {
        if (!node->is_lost)
            console_say("leaving out node %s, after: %s", node->address, reply->str);
        node->is_lost = true;
        slot_set_add(&node->left_out, slot);
    }
    pthread_mutex_unlock(&shards->lock);
    return node != NULL;
}

void shards_tell_left_out(const struct shards *shards, struct slot_set *slots)
{
    for (size_t i = 0; i < shards->node_count; i++) {
        const struct slot_set *left_out = &shards->nodes[i]->left_out;
        struct buffer ranges = {0};
        for (unsigned first, end = 0; (first = slot_set_next(left_out, end)) < SLOT_COUNT;) {
            for (end = first; end < SLOT_COUNT && slot_set_has(left_out, end); end++)
                slot_set_add(slots, end);
            buffer_printf(&ranges, end - first == 1 ? " %u" : " %u-%u", first, end - 1);
        }
        if (ranges.length > 0)
            console_say("node %s is unreachable, so these slots were left out:%.*s",
                        shards->nodes[i]->address, (int)ranges.length, ranges.data);
        buffer_free(&ranges);
    }
}
