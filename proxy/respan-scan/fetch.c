#include "respan-scan/fetch.h"

#include "resp/write.h"
#include "respan-scan/retry.h"

enum {
    PTTL_NO_KEY = -2,
    MAX_FIELDS_AT_ONCE = 3,
};

/* Asks for the same fields of every key. */
struct round {
    struct pipeline pipeline;
    struct fetch *fetch;
    enum record_field fields[MAX_FIELDS_AT_ONCE];
    size_t field_count;
};

struct measure {
    const char *type, *command;
    bool can_be_empty;
};

/* NULL for a module's type. */
static const struct measure *measure_of(struct bytes type)
{
    static const struct measure measures[] = {
        {"string", "STRLEN", true}, {"hash", "HLEN", false},  {"list", "LLEN", false},
        {"set", "SCARD", false},    {"zset", "ZCARD", false}, {"stream", "XLEN", true},
        {"array", "ARCOUNT", true},
    };
    for (size_t i = 0; i < COUNT_OF(measures); i++)
        if (bytes_is(type, measures[i].type))
            return &measures[i];
    return NULL;
}

static void write_question(struct pipeline *pipeline, size_t index, struct buffer *out)
{
    const struct round *round = (const struct round *)pipeline;
    const struct record *record = &round->fetch->records[index / round->field_count];
    const struct measure *measure = NULL;
    switch (round->fields[index % round->field_count]) {
    case RECORD_TYPE:
        resp_command(out, (struct bytes[]){BYTES("TYPE"), record->key}, 2);
        break;
    case RECORD_TTL:
        resp_command(out, (struct bytes[]){BYTES("PTTL"), record->key}, 2);
        break;
    case RECORD_SIZE:
        resp_command(out, (struct bytes[]){BYTES("MEMORY"), BYTES("USAGE"), record->key}, 3);
        break;
    default:
        measure = measure_of(record->type);
        resp_command(out, (struct bytes[]){bytes_of(measure ? measure->command : "EXISTS"), record->key}, 2);
    }
}

/* Each of these returns whether the reply answers the question. */

static bool read_type(struct fetch *fetch, size_t key, const redisReply *reply)
{
    const char *wanted = fetch->connection->flags->type;
    if (reply->type != REDIS_REPLY_STATUS ||
        !bytes_to_string(reply_text(reply), fetch->types[key], TYPE_SIZE))
        return false;
    struct bytes type = fetch->records[key].type = (struct bytes){fetch->types[key], reply->len};
    fetch->is_dropped[key] |= bytes_is(type, "none") || (wanted && !bytes_is(type, wanted));
    return true;
}

static bool read_ttl(struct fetch *fetch, size_t key, const redisReply *reply)
{
    if (reply->type != REDIS_REPLY_INTEGER || reply->integer < PTTL_NO_KEY)
        return false;
    fetch->records[key].ttl_ms = reply->integer;
    fetch->is_dropped[key] |= reply->integer == PTTL_NO_KEY ||
                              (fetch->connection->flags->no_ttl && reply->integer != RECORD_NO_TTL);
    return true;
}

static bool read_size(struct fetch *fetch, size_t key, const redisReply *reply)
{
    bool has_vanished = reply->type == REDIS_REPLY_NIL;
    if (!has_vanished && (reply->type != REDIS_REPLY_INTEGER || reply->integer < 0))
        return false;
    fetch->records[key].size = has_vanished ? 0 : (uint64_t)reply->integer;
    fetch->is_dropped[key] |= has_vanished || fetch->records[key].size < fetch->connection->flags->min_size;
    return true;
}

static bool read_length(struct fetch *fetch, size_t key, const redisReply *reply)
{
    struct record *record = &fetch->records[key];
    const struct measure *measure = measure_of(record->type);
    record->length = RECORD_NO_LENGTH;
    if (reply->type != REDIS_REPLY_INTEGER) /* A key that has just changed its type still exists. */
        return bytes_start_with(reply_text(reply), "WRONGTYPE");
    if (measure)
        record->length = reply->integer;
    fetch->is_dropped[key] |= reply->integer == 0 && !(measure && measure->can_be_empty);
    return true;
}

static bool read_field(struct fetch *fetch, size_t key, enum record_field field, const redisReply *reply)
{
    switch (field) {
    case RECORD_TYPE:
        return read_type(fetch, key, reply);
    case RECORD_TTL:
        return read_ttl(fetch, key, reply);
    case RECORD_SIZE:
        return read_size(fetch, key, reply);
    default:
        return read_length(fetch, key, reply);
    }
}

static bool read_answer(struct pipeline *pipeline, size_t index, const redisReply *reply)
{
    const struct round *round = (const struct round *)pipeline;
    struct fetch *fetch = round->fetch;
    size_t key = index / round->field_count;
    if (reply && read_field(fetch, key, round->fields[index % round->field_count], reply))
        return true;
    fetch->is_dropped[key] |= shards_excuse(fetch->shards, slot_of_key(fetch->records[key].key), reply);
    return fetch->is_dropped[key];
}

static bool ask(struct fetch *fetch, unsigned fields)
{
    struct round round = {{.write = write_question, .read = read_answer}, .fetch = fetch};
    for (unsigned field = 1; field <= fields; field <<= 1)
        if (fields & field)
            round.fields[round.field_count++] = (enum record_field)field;
    round.pipeline.count = fetch->count * round.field_count;
    if (round.pipeline.count == 0)
        return true;

    memset(fetch->is_dropped, 0, sizeof fetch->is_dropped);
    if (!retry_pipeline(fetch->connection, &round.pipeline))
        return false;
    size_t kept = 0;
    for (size_t i = 0; i < fetch->count; i++)
        if (!fetch->is_dropped[i])
            fetch->records[kept++] = fetch->records[i];
    fetch->count = kept;
    return true;
}

/* A key that has vanished has the length 0 too. */
static bool confirm_empty(struct fetch *fetch)
{
    for (size_t i = 0; i < fetch->count && fetch->fields & RECORD_LENGTH; i++)
        if (fetch->records[i].length == 0)
            return ask(fetch, RECORD_TYPE);
    return true;
}

bool fetch_records(struct fetch *fetch)
{
    const struct flags *flags = fetch->connection->flags;
    unsigned first = fetch->fields & (RECORD_TYPE | RECORD_TTL | RECORD_SIZE);
    first |= fetch->fields & RECORD_LENGTH ? RECORD_TYPE : 0U; /* which tells how to ask for the length */
    first |= (flags->no_ttl ? RECORD_TTL : 0U) | (flags->min_size > 0 ? RECORD_SIZE : 0U);
    if (!ask(fetch, first) || !ask(fetch, fetch->fields & RECORD_LENGTH) || !confirm_empty(fetch))
        return false;

    for (size_t i = 0; i < fetch->count && fetch->fields & (RECORD_SLOT | RECORD_NODE); i++) {
        struct record *record = &fetch->records[i];
        record->slot = slot_of_key(record->key);
        record->node = shards_node_of(fetch->shards, record->slot);
    }
    return true;
}
