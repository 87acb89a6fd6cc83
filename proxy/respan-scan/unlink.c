#include "respan-scan/unlink.h"

#include "base/memory.h"
#include "resp/write.h"
#include "respan-scan/console.h"
#include "respan-scan/retry.h"
#include "respan-scan/shards.h"
#include "respan-scan/stop.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>

enum {
    SAMPLE_KEYS = 10,
    SAMPLE_KEY_BYTES = 200,
};

/* What the script answers. UNLINK has the last two. */
enum verdict {
    SPARED = -1,
    ABSENT = 0,
    UNLINKED = 1,
};

/* A key's name cannot change, but its type, TTL and size can. So the filters are tried again on the node, in
 * one step with the removal. An error in the script removes nothing. */
#define UNLINK_IF_IT_PASSES                                                                      \
    "local key, wanted, no_ttl, min_size = KEYS[1], ARGV[1], ARGV[2] == '1', tonumber(ARGV[3]) " \
    "local found = redis.call('TYPE', key).ok "                                                  \
    "if found == 'none' then return 0 end "                                                      \
    "if wanted ~= '' and found:lower() ~= wanted:lower() then return -1 end "                    \
    "if no_ttl and redis.call('PTTL', key) ~= -1 then return -1 end "                            \
    "if min_size > 0 and redis.call('MEMORY', 'USAGE', key) < min_size then return -1 end "      \
    "return redis.call('UNLINK', key)"

enum consent {
    CONSENT_NOT_ASKED,
    CONSENT_GIVEN,
    CONSENT_REFUSED,
};

struct unlink_job {
    struct job job;
    const struct flags *flags;
    pthread_mutex_t lock; /* held while the user is asked */
    enum consent consent;
    _Atomic uint64_t unlinked, spared;
    _Atomic uint64_t in_doubt; /* keys that a command without a clear answer may have removed */
    atomic_bool has_failed;
};

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* Asking */

static bool ask(const struct flags *flags, const struct batch *batch)
{
    struct buffer question = {0};
    buffer_append(&question, BYTES("Among the keys to unlink are:\n"));
    for (size_t i = 0; i < MIN_OF(batch->count, (size_t)SAMPLE_KEYS); i++) {
        struct bytes key = batch->records[i].key;
        buffer_append(&question, BYTES("  "));
        console_escape(&question, (struct bytes){key.data, MIN_OF(key.length, (size_t)SAMPLE_KEY_BYTES)});
        buffer_printf(&question, "%s\n", key.length > SAMPLE_KEY_BYTES ? "..." : "");
    }
    char server[ADDRESS_TEXT_SIZE];
    buffer_append(&question, BYTES("Unlink all keys that match '"));
    console_escape(&question, bytes_of(flags->match));
    buffer_printf(&question, "'%s in database %" PRIu64 " of %s? [y/N] ",
                  flags_filter(flags) ? " and pass the filters" : "", flags->database,
                  address_format(&flags->server, server));
    bool agrees = console_confirm(buffer_bytes(&question));
    buffer_free(&question);
    return agrees;
}

static bool has_consent(struct unlink_job *unlink, const struct batch *batch)
{
    pthread_mutex_lock(&unlink->lock);
    if (unlink->consent == CONSENT_NOT_ASKED) {
        unlink->consent = ask(unlink->flags, batch) ? CONSENT_GIVEN : CONSENT_REFUSED;
        if (unlink->consent == CONSENT_REFUSED && !stop_is_requested())
            console_say("the answer was not yes, so nothing was unlinked");
    }
    bool is_given = unlink->consent == CONSENT_GIVEN;
    pthread_mutex_unlock(&unlink->lock);
    return is_given;
}

/* Removing */

/* One command for each key, since the error of a command that is split across slots hides its count. */
struct removal {
    struct pipeline pipeline;
    struct unlink_job *unlink;
    const struct batch *batch;
    bool *is_in_doubt;
};

static void write_removal(struct pipeline *pipeline, size_t index, struct buffer *out)
{
    const struct removal *removal = (const struct removal *)pipeline;
    const struct flags *flags = removal->unlink->flags;
    struct bytes key = removal->batch->records[index].key;
    if (!flags_filter(flags)) {
        resp_command(out, (struct bytes[]){BYTES("UNLINK"), key}, 2);
        return;
    }
    resp_array(out, 7);
    resp_bulk(out, BYTES("EVAL"));
    resp_bulk(out, BYTES(UNLINK_IF_IT_PASSES));
    resp_bulk_number(out, 1);
    resp_bulk(out, key);
    resp_bulk_text(out, flags->type ? flags->type : "");
    resp_bulk_number(out, flags->no_ttl);
    resp_bulk_number(out, flags->min_size);
}

static bool read_removal(struct pipeline *pipeline, size_t index, const redisReply *reply)
{
    const struct removal *removal = (const struct removal *)pipeline;
    const struct batch *batch = removal->batch;
    if (reply && reply->type == REDIS_REPLY_INTEGER && reply->integer >= SPARED &&
        reply->integer <= UNLINKED) {
        removal->unlink->unlinked += reply->integer == UNLINKED;
        removal->unlink->spared += reply->integer == SPARED;
        removal->is_in_doubt[index] &= reply->integer == ABSENT;
        return true;
    }
    removal->is_in_doubt[index] |= !reply || reply->type != REDIS_REPLY_ERROR ||
                                   bytes_contain(reply_text(reply), "may have been applied");
    return shards_excuse(batch->shards, slot_of_key(batch->records[index].key), reply);
}

static bool remove_keys(struct unlink_job *unlink, const struct batch *batch)
{
    struct connection *connection = batch->connection;
    struct removal removal = {
        {batch->count, write_removal, read_removal}, unlink, batch, memory_array(batch->count, sizeof(bool))};
    connection->lingers = true;
    bool is_done = retry_pipeline(connection, &removal.pipeline);
    connection->lingers = false;
    for (size_t i = 0; i < batch->count; i++)
        unlink->in_doubt += removal.is_in_doubt[i];
    free(removal.is_in_doubt);

    if (!is_done && !stop_is_requested() && !atomic_exchange(&unlink->has_failed, true)) {
        console_say("cannot unlink: %s", connection->failure);
        if (flags_filter(unlink->flags) && connection->failure_kind == FAILURE_LASTING)
            console_say(
                "with a filter, --unlink checks each key again in a script, which takes EVAL and TYPE too");
    }
    return is_done;
}

static bool take(struct job *job, const struct batch *batch)
{
    struct unlink_job *unlink = (struct unlink_job *)job;
    if (!unlink->flags->dry_run)
        return has_consent(unlink, batch) && remove_keys(unlink, batch);
    unlink->unlinked += batch->count;
    return true;
}

/* The count */

static void write_count(const struct unlink_job *unlink, bool complete, struct buffer *out)
{
    const struct flags *flags = unlink->flags;
    uint64_t unlinked = unlink->unlinked;
    uint64_t in_doubt = unlink->in_doubt;
    uint64_t spared = unlink->spared;
    if (flags->format == FORMAT_JSON) {
        buffer_printf(out,
                      "{\"%s\":%" PRIu64 ",\"in_doubt\":%" PRIu64 ",\"spared\":%" PRIu64 ",\"complete\":%s}",
                      flags->dry_run ? "would_unlink" : "unlinked", unlinked, in_doubt, spared,
                      complete ? "true" : "false");
        return;
    }
    buffer_printf(out, "%s %" PRIu64 " key%s", flags->dry_run ? "would unlink" : "unlinked", unlinked,
                  plural(unlinked));
    if (in_doubt > 0)
        buffer_printf(out, ", and perhaps %" PRIu64 " more whose answer was lost", in_doubt);
    if (spared > 0)
        buffer_printf(out, "; spared %" PRIu64 " that no longer passed the filters", spared);
}

static bool finish(struct job *job, const struct run_summary *summary)
{
    struct unlink_job *unlink = (struct unlink_job *)job;
    struct buffer count = {0};
    write_count(unlink, summary->complete, &count);
    buffer_append(&count, BYTES("\n"));
    int error = summary->has_begun ? console_write(buffer_bytes(&count)) : 0;
    if (error)
        console_say("cannot write the count (%s): %.*s", strerror(error), (int)count.length - 1, count.data);
    buffer_free(&count);
    free(unlink);
    return error == 0;
}

struct job *unlink_new(const struct flags *flags)
{
    struct unlink_job *unlink = memory_new(sizeof *unlink);
    unlink->job = (struct job){.fields = RECORD_KEY, .take = take, .finish = finish};
    unlink->flags = flags;
    unlink->consent = flags->yes ? CONSENT_GIVEN : CONSENT_NOT_ASKED;
    pthread_mutex_init(&unlink->lock, NULL);
    return &unlink->job;
}
