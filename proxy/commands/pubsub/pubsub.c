#include "commands/pubsub/pubsub.h"

#include "base/memory.h"
#include "base/table.h"
#include "commands/pubsub/events.h"
#include "commands/pubsub/subscriber.h"
#include "resp/write.h"
#include "session/merges.h"

struct changing {
    enum kind kind;
    struct buffer confirmations;
    struct charge charge;
    size_t next, end, count; /* the names from `next` to `end` are with a node */
    size_t *totals;          /* the client's count after each name */
    struct bytes names[];
};

static enum kind kind_of(const struct command *command)
{
    if (command->name[0] == 'p')
        return KIND_PATTERN;
    return bytes_start_with(bytes_of(command->name), "ss") || bytes_start_with(bytes_of(command->name), "sun")
               ? KIND_SHARD
               : KIND_CHANNEL;
}

/* Shard channels are counted apart from the other two kinds. */
static size_t count_for(const struct session *session, enum kind kind)
{
    return kind == KIND_SHARD
               ? subscriber_count(session, KIND_SHARD)
               : subscriber_count(session, KIND_CHANNEL) + subscriber_count(session, KIND_PATTERN);
}

static size_t count_all(const struct session *session)
{
    return count_for(session, KIND_CHANNEL) + count_for(session, KIND_SHARD);
}

static void confirm(struct request *request, const struct bytes *name, size_t total)
{
    struct changing *changing = request->job;
    struct buffer *out = &changing->confirmations;
    size_t before = out->length;
    int protocol = request->session->protocol;
    resp_header(out, protocol == 3 ? '>' : '*', 3);
    resp_bulk_text(out, request->command->name);
    if (name)
        resp_bulk(out, *name);
    else
        buffer_append(out, resp_null(protocol));
    resp_integer(out, (int64_t)total);
    session_charge(request->session, &changing->charge, changing->charge.bytes + out->length - before);
}

static void release_changing(struct request *request)
{
    struct changing *changing = request->job;
    session_charge(request->session, &changing->charge, 0);
    buffer_free(&changing->confirmations);
    free(changing->totals);
    free(changing);
}

static struct changing *begin_change(struct request *request, const struct args *args)
{
    request_keep_text(request, args);
    struct args kept = request_args(request);
    struct changing *changing = memory_new(sizeof *changing + kept.count * sizeof(struct bytes));
    changing->kind = kind_of(request->command);
    changing->count = kept.count - 1;
    memcpy(changing->names, kept.words + 1, changing->count * sizeof(struct bytes));
    request_set_job(request, changing, release_changing);
    session_charge(request->session, &changing->charge, kept.count * (sizeof(struct bytes) + sizeof(size_t)));
    return changing;
}

static void finish_change(struct request *request, struct bytes error)
{
    struct changing *changing = request->job;
    buffer_append(&changing->confirmations, error);
    if (count_all(request->session) == 0)
        subscriber_end(request->session);
    request->silent = false; /* CLIENT REPLY does not silence these */
    request_answer_buffer(request, &changing->confirmations);
}

/* A name that the client has already, or repeats, does not raise its count. Returns the count
 * after the last. */
static size_t foresee_totals(struct changing *changing, const struct session *session)
{
    struct table_entry *entries = memory_array(changing->count, sizeof *entries);
    struct table new_names = {0};
    size_t total = count_for(session, changing->kind);
    changing->totals = memory_array(changing->count, sizeof *changing->totals);
    for (size_t i = 0; i < changing->count; i++) {
        struct bytes name = changing->names[i];
        if (!subscriber_has(subscriber_of(session), changing->kind, name) && !table_find(&new_names, name)) {
            entries[i].key = name;
            table_add(&new_names, &entries[i]);
        }
        changing->totals[i] = total + new_names.count;
    }
    size_t added = new_names.count;
    table_clear(&new_names);
    free(entries);
    return count_all(session) + added;
}

static void subscribe_more(struct request *request, struct bytes error)
{
    struct changing *changing = request->job;
    for (; error.length == 0 && changing->next < changing->end; changing->next++)
        confirm(request, &changing->names[changing->next], changing->totals[changing->next]);
    if (error.length > 0 || changing->next == changing->count) {
        finish_change(request, error);
        return;
    }
    const struct bytes *first = &changing->names[changing->next];
    while (
        changing->end < changing->count &&
        (changing->kind != KIND_SHARD || slot_of_key(changing->names[changing->end]) == slot_of_key(*first)))
        changing->end++;
    subscriber_add(subscriber_of(request->session), changing->kind, first, changing->end - changing->next,
                   request, subscribe_more);
}

void pubsub_subscribe(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    subscriber_begin(session);
    if (foresee_totals(begin_change(request, args), session) > session->worker->config->limits.subscriptions)
        finish_change(request,
                      BYTES("-ERR max number of subscriptions reached; see subscriptions in [limits]\r\n"));
    else
        subscribe_more(request, BYTES(""));
}

void pubsub_unsubscribe(struct request *request, const struct args *args)
{
    struct session *session = request->session;
    const struct changing *changing = begin_change(request, args);
    enum kind kind = changing->kind;
    if (changing->count == 0 && subscriber_count(session, kind) == 0)
        confirm(request, NULL, count_for(session, kind));
    while (changing->count == 0 && subscriber_count(session, kind) > 0) {
        struct bytes name = subscriber_oldest(subscriber_of(session), kind);
        confirm(request, &name, count_for(session, kind) - 1);
        subscriber_remove(subscriber_of(session), kind, name);
    }
    for (size_t i = 0; i < changing->count; i++) {
        if (subscriber_of(session))
            subscriber_remove(subscriber_of(session), kind, changing->names[i]);
        confirm(request, &changing->names[i], count_for(session, kind));
    }
    request->pushes_first = true;
    if (subscriber_of(session))
        subscriber_settle(subscriber_of(session), request, finish_change);
    else
        finish_change(request, BYTES(""));
}

/* A subscriber of keyspace events listens on every primary, and counts once. */
void merge_subscribers(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    for (size_t i = 0; i < gather->count; i++)
        gather->parts[i].rest = gather_reply(gather, i).text;
    for (struct bytes pairs = merge_open_aggregate(gather_reply(gather, 0), out); pairs.length > 0;
         resp_next(&pairs)) {
        struct resp_value channel = resp_next(&pairs);
        uint64_t total = 0;
        for (size_t i = 0; i < gather->count; i++) {
            resp_next(&gather->parts[i].rest);
            uint64_t count = (uint64_t)resp_next(&gather->parts[i].rest).number;
            total = events_use_channel(channel.text) ? MAX_OF(total, count) : total + count;
        }
        buffer_append(out, channel.whole);
        resp_integer(out, (int64_t)total);
    }
}
