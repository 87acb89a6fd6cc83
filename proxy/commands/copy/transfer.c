#include "commands/copy/transfer.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/random.h"
#include "commands/copy/multi.h"
#include "commands/copy/payload.h"
#include "commands/copy/temporary.h"
#include "resp/write.h"
#include "session/access.h"
#include "session/forward.h"

/* A node estimates a larger collection from this many elements, so that asking costs it little. */
#define SAMPLED_ELEMENTS BYTES("1024")

enum {
    MOST_CALLS_AT_ONCE = 16
};

/* A key to copy, however often the command names it. */
struct source {
    struct table_entry entry;
    struct bytes name; /* the temporary one */
};

/* The smallest value of one type and version of the format. */
struct sample {
    uint32_t format;
    const struct source *source;
    struct slice value;
};

struct transfer {
    struct request *request;
    transfer_done *done;
    enum transfer_kind kind;
    uint16_t slot;
    struct bytes anchor;
    struct bytes *words; /* the command, with temporary names */
    size_t word_count;
    struct source *sources;
    size_t source_count, asked_count;
    struct buffer names;
    struct buffer commands; /* of the transaction */
    size_t restore_count, touch_count;
    struct slice stream;
    struct sample *samples;
    size_t sample_count;
    size_t pending;     /* calls */
    bool is_unmeasured; /* a node would not tell a size, so the sources come one at a time */
    size_t measured_bytes, expanded_bytes; /* by the nodes' word, and by the payloads; each has the limit */
    size_t copied_bytes;
    int64_t expires_ms; /* since the epoch; 0 for never */
    struct charge charge;
};

static struct session *session_of(const struct transfer *transfer)
{
    return transfer->request->session;
}

static void finish(struct transfer *transfer, struct slice reply)
{
    flow_cancel_all(&session_of(transfer)->flow, transfer);
    transfer->done(transfer->request, reply);
}

static void fail(struct transfer *transfer, struct bytes error)
{
    finish(transfer, slice_lend(multi_explain(session_of(transfer), error)));
}

static bool add_within_limit(const struct transfer *transfer, size_t *total, size_t count)
{
    *total += count;
    return *total <= session_of(transfer)->worker->config->limits.copy_size;
}

static bool count_bytes(struct transfer *transfer, size_t count, size_t expanded_count)
{
    if (!add_within_limit(transfer, &transfer->expanded_bytes, expanded_count))
        return false;
    transfer->copied_bytes += count;
    session_charge(session_of(transfer), &transfer->charge, transfer->copied_bytes);
    return true;
}

static void send_call(struct transfer *transfer, struct call *call)
{
    transfer->pending++;
    request_send(transfer->request, call);
}

static struct call *single_call(struct transfer *transfer, uint16_t slot, const struct buffer *command,
                                call_done *done)
{
    struct call *call =
        call_new(session_of(transfer)->lane, ROUTE_SLOT, slice_lend(buffer_bytes(command)), done, transfer);
    call->slot = slot;
    return call;
}

static void write_restore(struct buffer *out, struct bytes name, struct bytes value, int64_t expires_ms)
{
    resp_array(out, 5);
    resp_bulk_text(out, "RESTORE");
    resp_bulk(out, name);
    resp_bulk_number(out, (uint64_t)expires_ms);
    resp_bulk(out, value);
    resp_bulk_text(out, "ABSTTL");
}

/* The last step: the command itself */

static void on_executed(struct call *call, const struct answer *answer)
{
    struct transfer *transfer = call->context;
    struct bytes results;
    if (!multi_read(call, answer, &results)) {
        fail(transfer, results);
        return;
    }
    for (size_t i = 0; i < transfer->restore_count; i++) {
        struct bytes restored = resp_next(&results).whole;
        if (resp_is_error(restored)) {
            fail(transfer, restored);
            return;
        }
    }
    for (size_t i = 0; i < transfer->touch_count; i++)
        resp_next(&results);
    multi_note_result(transfer->request, results);
    finish(transfer, (struct slice){resp_read(results).whole, answer->reply.block});
}

static void execute(struct transfer *transfer)
{
    const struct command *command = transfer->request->command;
    struct buffer *commands = &transfer->commands;
    resp_command(commands, transfer->words, transfer->word_count);
    resp_array(commands, 1 + transfer->source_count);
    resp_bulk_text(commands, "UNLINK");
    for (size_t i = 0; i < transfer->source_count; i++)
        resp_bulk(commands, transfer->sources[i].name);
    struct call *call =
        multi_call(session_of(transfer), transfer->slot, buffer_bytes(commands),
                   transfer->restore_count + transfer->touch_count + 2, on_executed, transfer);
    buffer_free(commands);
    call->writes = !command->reads_only;
    forward_apply_traits(call, command->traits);
    send_call(transfer, call);
}

/* Before it: a trial of the formats.
 *
 * A node cannot read the values of a newer server, or of a module that it lacks. A transaction goes on after
 * such an error, and would store a result that leaves a source out. So the node first reads a sample of each
 * format, as a key that has long expired, which it does not create. */

static void keep_sample(struct transfer *transfer, const struct source *source, struct slice value)
{
    uint32_t format = payload_format(value.bytes);
    struct sample *sample = transfer->samples;
    while (sample->source && sample->format != format)
        sample++;
    if (sample->source && sample->value.bytes.length <= value.bytes.length)
        return;
    transfer->sample_count += !sample->source;
    slice_release(&sample->value);
    *sample = (struct sample){format, source, slice_keep(value)};
}

static void on_tried(struct call *call, const struct answer *answer)
{
    struct transfer *transfer = call->context;
    if (resp_is_error(answer->reply.bytes))
        fail(transfer, answer->reply.bytes);
    else if (--transfer->pending == 0)
        execute(transfer);
}

/* It takes a script to remove a stream, so a user who may run none is refused while nothing has changed. */
static void try_script(struct transfer *transfer)
{
    struct bytes key = transfer->sources[0].entry.key;
    struct buffer *command = worker_scratch(session_of(transfer)->worker);
    resp_command(command, (struct bytes[]){BYTES("EVAL"), BYTES("return 0"), BYTES("1"), key}, 4);
    send_call(transfer, single_call(transfer, slot_of_key(key), command, on_tried));
}

static void try_formats(struct transfer *transfer)
{
    if (transfer->stream.block)
        try_script(transfer);
    for (size_t i = 0; i < transfer->sample_count; i++) {
        struct sample *sample = &transfer->samples[i];
        struct buffer *command = worker_scratch(session_of(transfer)->worker);
        write_restore(command, sample->source->name, sample->value.bytes, 1);
        slice_release(&sample->value);
        send_call(transfer, single_call(transfer, transfer->slot, command, on_tried));
    }
    if (transfer->pending == 0)
        execute(transfer);
}

/* Before that: the sources */

static void dump_more(struct transfer *transfer);

/* The copy takes the marker's name and gives it back, by the one command that the user is sure to have. */
static void touch_marker(struct transfer *transfer, const struct source *source)
{
    struct buffer name = {0};
    temporary_name_set_marker(&name, transfer->anchor);
    struct bytes marker = buffer_bytes(&name);
    resp_command(&transfer->commands, (struct bytes[]){transfer->words[0], source->name, marker}, 3);
    resp_command(&transfer->commands, (struct bytes[]){transfer->words[0], marker, source->name}, 3);
    transfer->touch_count = 2;
    buffer_free(&name);
}

static void add_copy(struct transfer *transfer, const struct source *source, struct slice value)
{
    write_restore(&transfer->commands, source->name, value.bytes, transfer->expires_ms);
    transfer->restore_count++;
    if (transfer->kind == TRANSFER_COMPUTES && !transfer->request->command->reads_only)
        keep_sample(transfer, source, value);
    else if (transfer->kind == TRANSFER_MOVES && payload_is_set(value.bytes))
        touch_marker(transfer, source);
    else if (transfer->kind == TRANSFER_MOVES && payload_may_be_stream(value.bytes))
        transfer->stream = slice_keep(value);
}

static void take_value(struct call *call, struct resp_value value, struct block *block)
{
    struct transfer *transfer = call->context;
    const struct source *source = &transfer->sources[call->index];
    bool exists = value.type == '$' && value.text.length > PAYLOAD_FOOTER_BYTES;
    if (!exists && value.type != '_') {
        fail(transfer, resp_is_error(value.whole) ? value.whole : BYTES("-ERR DUMP gave no value\r\n"));
        return;
    }
    if (exists && !count_bytes(transfer, value.text.length, payload_expanded_length(value.text))) {
        finish(transfer, slice_lend(ERROR_COPY_SIZE));
        return;
    }
    if (exists)
        add_copy(transfer, source, (struct slice){value.text, block});
    transfer->pending--;
    dump_more(transfer);
}

static void on_dumped(struct call *call, const struct answer *answer)
{
    take_value(call, resp_read(answer->reply.bytes), answer->reply.block);
}

static void on_dumped_with_ttl(struct call *call, const struct answer *answer)
{
    struct transfer *transfer = call->context;
    struct bytes results;
    if (!multi_read(call, answer, &results)) {
        fail(transfer, results);
        return;
    }
    struct resp_value value = resp_next(&results);
    struct resp_value expiry = resp_next(&results);
    transfer->expires_ms = MAX_OF(expiry.number, 0);
    take_value(call, resp_is_error(expiry.whole) ? expiry : value, answer->reply.block);
}

static struct call *dump_call(struct transfer *transfer, struct bytes key)
{
    struct buffer commands = {0};
    struct call *call = NULL;
    resp_command(&commands, (struct bytes[]){BYTES("DUMP"), key}, 2);
    if (transfer->kind != TRANSFER_COMPUTES) {
        resp_command(&commands, (struct bytes[]){BYTES("PEXPIRETIME"), key}, 2);
        call = multi_call(session_of(transfer), slot_of_key(key), buffer_bytes(&commands), 2,
                          on_dumped_with_ttl, transfer);
    } else {
        call = single_call(transfer, slot_of_key(key), &commands, on_dumped);
    }
    buffer_free(&commands);
    return call;
}

static void dump_more(struct transfer *transfer)
{
    size_t most = transfer->is_unmeasured ? 1 : MOST_CALLS_AT_ONCE;
    while (transfer->asked_count < transfer->source_count && transfer->pending < most) {
        struct call *call = dump_call(transfer, transfer->sources[transfer->asked_count].entry.key);
        call->index = (uint32_t)transfer->asked_count++;
        send_call(transfer, call);
    }
    if (transfer->pending == 0)
        try_formats(transfer);
}

/* Before those: their sizes, since a node serialises all of a value, however large, once it is asked to */

static void measure_more(struct transfer *transfer);

static void on_measured(struct call *call, const struct answer *answer)
{
    struct transfer *transfer = call->context;
    struct resp_value size = resp_read(answer->reply.bytes);
    if (resp_is_error(size.whole) && !access_is_refusal(size.whole)) {
        fail(transfer, size.whole);
        return;
    }
    if (size.type == ':' &&
        !add_within_limit(transfer, &transfer->measured_bytes, (size_t)MAX_OF(size.number, 0))) {
        finish(transfer, slice_lend(ERROR_COPY_SIZE));
        return;
    }
    transfer->is_unmeasured |= resp_is_error(size.whole);
    transfer->pending--;
    measure_more(transfer);
}

static void measure_more(struct transfer *transfer)
{
    while (transfer->asked_count < transfer->source_count && transfer->pending < MOST_CALLS_AT_ONCE &&
           !transfer->is_unmeasured) {
        struct bytes key = transfer->sources[transfer->asked_count++].entry.key;
        struct bytes words[] = {BYTES("MEMORY"), BYTES("USAGE"), key, BYTES("SAMPLES"), SAMPLED_ELEMENTS};
        struct buffer *command = worker_scratch(session_of(transfer)->worker);
        resp_command(command, words, COUNT_OF(words));
        send_call(transfer, single_call(transfer, slot_of_key(key), command, on_measured));
    }
    if (transfer->pending == 0) {
        transfer->asked_count = 0;
        dump_more(transfer);
    }
}

/* The first step: the names */

/* The index of the next word that is a key of another slot, or 0. */
static size_t next_to_copy(const struct transfer *transfer, struct key_walk *walk)
{
    size_t at = keys_next(walk);
    while (at > 0 && slot_of_key(walk->words[at]) == transfer->slot)
        at = keys_next(walk);
    return at;
}

static bool name_sources(struct transfer *transfer, struct key_walk walk)
{
    size_t count = 0;
    size_t name_length = transfer->anchor.length + TEMPORARY_SUFFIX_BYTES;
    for (struct key_walk first = walk; next_to_copy(transfer, &first);)
        count++;
    if (!count_bytes(transfer, count * name_length, count * name_length))
        return false;
    transfer->sources = memory_array(count, sizeof *transfer->sources);
    transfer->samples = memory_array(count, sizeof *transfer->samples);
    buffer_reserve(&transfer->names, count * name_length + TEMPORARY_SUFFIX_BYTES); /* so that none moves */
    struct table seen = {0};
    for (size_t at = 0; (at = next_to_copy(transfer, &walk));) {
        struct source *source = (struct source *)table_find(&seen, walk.words[at]);
        if (!source) {
            source = &transfer->sources[transfer->source_count++];
            source->entry.key = walk.words[at];
            source->name = (struct bytes){transfer->names.data + transfer->names.length, name_length};
            temporary_name(&transfer->names, transfer->anchor, random_secret(), random_secret());
            table_add(&seen, &source->entry);
        }
        transfer->words[at] = source->name;
    }
    table_clear(&seen);
    return true;
}

struct transfer *transfer_start(struct request *request, const struct args *args, size_t anchor,
                                enum transfer_kind kind, transfer_done *done)
{
    struct transfer *transfer = memory_new(sizeof *transfer);
    *transfer = (struct transfer){
        .request = request,
        .done = done,
        .kind = kind,
        .slot = slot_of_key(args->words[anchor]),
        .anchor = args->words[anchor],
        .words = memory_array(args->count, sizeof(struct bytes)),
        .word_count = args->count,
    };
    memcpy(transfer->words, args->words, args->count * sizeof(struct bytes));
    struct key_walk walk = {.specs = &request->command->keys, .words = args->words, .count = args->count};
    if (!name_sources(transfer, walk)) {
        transfer_free(transfer);
        return NULL;
    }
    measure_more(transfer);
    return transfer;
}

bool transfer_has_expired(const struct transfer *transfer)
{
    return transfer->expires_ms > 0 && transfer->expires_ms <= clock_read_us(CLOCK_REALTIME) / US_PER_MS;
}

struct bytes transfer_stream(const struct transfer *transfer)
{
    return transfer->stream.bytes;
}

void transfer_free(struct transfer *transfer)
{
    if (!transfer)
        return;
    flow_cancel_all(&session_of(transfer)->flow, transfer);
    session_charge(session_of(transfer), &transfer->charge, 0);
    for (size_t i = 0; i < transfer->sample_count; i++)
        slice_release(&transfer->samples[i].value);
    slice_release(&transfer->stream);
    buffer_free(&transfer->commands);
    buffer_free(&transfer->names);
    free(transfer->samples);
    free(transfer->sources);
    free(transfer->words);
    free(transfer);
}
