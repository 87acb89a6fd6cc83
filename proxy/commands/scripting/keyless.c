#include "commands/scripting/keyless.h"

#include "base/memory.h"
#include "commands/scripting/libraries.h"
#include "commands/scripting/script_reach.h"
#include "commands/scripting/scripts.h"
#include "resp/write.h"
#include "session/forward.h"

#define LISTING_US US_PER_S /* how long a change of functions through another proxy may go unseen */

#define ERROR_TOO_WIDE                                                                                      \
    "ERR the %s calls %s, which would see only one of the cluster's primaries, so it was not run; send %s " \
    "as a command of its own, or pass a pattern that begins with one hash tag, as in {user1}:*, or "        \
    "declare a key to run on that key's node alone"
#define ERROR_UNSEEN "NOSCRIPT No matching script. Please use EVAL."
#define ERROR_MOVING "TRYAGAIN the slot of the script's hash tag is moving, so no node has all of its keys"

enum {
    FIRST_ARGUMENT = 3,
    KNOWN_CODES = 256,
    MOST_MISSES = 8,        /* in LISTING_US, of functions that the listing lacks and is fetched again for */
    KNOWN_BYTES = 32 << 20, /* of them all, and one more */
};

/* A worker's state. */
struct keyless_memory {
    struct known_code {
        uint64_t print;
        struct script_reading *reading;
    } known[KNOWN_CODES]; /* so that code is read only once */
    size_t known_bytes;

    struct slice listing;        /* a node's answer to FUNCTION LIST WITHCODE */
    int64_t listed_us, asked_us; /* when it was asked for, and when the latest was */
    uint64_t listed_changes, listing_print;
    int64_t first_miss_us;
    unsigned misses;
};

/* A request's job while a node is asked. */
struct placing {
    placed *then;
    struct script_reach reach;
    int64_t began_us;
    uint64_t changes; /* of libraries, by then */
};

static struct keyless_memory *memory_of(const struct worker_state *worker)
{
    return feature_in_worker(&keyless_feature, worker);
}

static void forget(struct keyless_memory *memory, struct known_code *known)
{
    if (known->reading) {
        memory->known_bytes -= script_reading_size(known->reading);
        script_reading_free(known->reading);
    }
    known->reading = NULL;
}

static void forget_all(struct worker_state *worker)
{
    struct keyless_memory *memory = memory_of(worker);
    slice_release(&memory->listing);
    for (size_t i = 0; i < KNOWN_CODES; i++)
        forget(memory, &memory->known[i]);
}

struct feature keyless_feature = {.worker_size = sizeof(struct keyless_memory), .worker_stops = forget_all};

static struct script_reach reach_of(const struct script_reading *reading, const struct args *args)
{
    return script_reach(reading, args->words + FIRST_ARGUMENT, args->count - FIRST_ARGUMENT);
}

/* Asking a node */

static void release_placing(struct request *request)
{
    flow_cancel_all(&request->session->worker->own_flow, request);
    free(request->job);
}

/* Outside the client's flow, since inside MULTI its earlier commands may still be under way. */
static void ask(struct request *request, const struct args *args, struct placing *placing, struct lane *lane,
                const struct buffer *question, call_done *done)
{
    int slot = script_tag_slot(&placing->reach.tag);
    struct call *call = call_new(lane, slot == NO_ONE_SLOT ? ROUTE_ANY : ROUTE_SLOT,
                                 slice_lend(buffer_bytes(question)), done, request);
    call->slot = (uint16_t)MAX_OF(slot, 0);
    call->patience = slot == NO_ONE_SLOT ? PATIENCE_HEDGED : PATIENCE_USUAL;
    request_set_job(request, memcpy(memory_new(sizeof *placing), placing, sizeof *placing), release_placing);
    request_keep_text(request, args);
    request_hold(request);
    flow_send(&request->session->worker->own_flow, call);
}

static struct placing end_asking(struct request *request)
{
    struct placing placing = *(struct placing *)request->job;
    request_end_job(request);
    return placing;
}

/* The last step: the tag's node */

/* The keys are missing, so a node that has begun to give up the slot redirects. With two of them, the node
 * that is taking it objects too. */
static void write_probe(const char *command, const struct script_tag *tag, size_t keys, struct buffer *out)
{
    struct buffer key = {0};
    buffer_append(&key, (struct bytes){tag->text, tag->length});
    buffer_append(&key, BYTES(":respan-probe"));
    resp_array(out, 1 + keys);
    resp_bulk_text(out, command);
    for (size_t i = 0; i < keys; i++, buffer_append(&key, BYTES("2")))
        resp_bulk(out, buffer_bytes(&key));
    buffer_free(&key);
}

static void conclude(struct request *request, const struct args *args, struct placing *placing,
                     struct placement placement)
{
    const struct script_tag *tag = &placing->reach.tag;
    placement.slot = script_tag_slot(tag);
    placement.tag = (struct bytes){tag->text, tag->length};
    placement.uses_data = placing->reach.uses_data;
    placement.tag_is_key = placing->reach.tag_is_key;
    placing->then(request, args, &placement);
}

/* The client's user may lack the right to the probe, and then the proxy's own asks. */
static void on_probed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct placing placing = end_asking(request);
    struct args args = request_args(request);
    struct worker_state *worker = request->session->worker;
    bool is_own = call->lane == worker->own_lane;
    if (!is_own && placing.reach.searches && bytes_start_with(answer->reply.bytes, "-NOPERM")) {
        struct buffer *question = worker_scratch(worker);
        write_probe("TYPE", &placing.reach.tag, 1, question);
        ask(request, &args, &placing, worker->own_lane, question, on_probed);
        return;
    }
    struct bytes error = answer->outcome == OUTCOME_REPLY ? BYTES("") : answer->reply.bytes;
    struct buffer guard = {0};
    if (call->is_asking && placing.reach.searches)
        error = BYTES("-" ERROR_MOVING "\r\n");
    else if (placing.reach.searches && !is_own && !resp_is_error(answer->reply.bytes))
        write_probe("EXISTS", &placing.reach.tag, 2, &guard);
    conclude(request, &args, &placing, (struct placement){.error = error, .guard = buffer_bytes(&guard)});
    buffer_free(&guard);
}

/* The second step: what the code does */

/* Clients answer NOSCRIPT by sending the script, which helps only if the proxy can keep it. */
static bool asks_for_script(const struct request *request, const struct args *args)
{
    struct worker_state *worker = request->session->worker;
    return (request->command->traits & TRAIT_SCRIPT_HASH) && worker->config->limits.script_cache > 0 &&
           script_cache_wish(scripts_cache(worker), args->words[1]);
}

/* `reading` is NULL if the code was not found. */
static void judge(struct request *request, const struct args *args, struct placing *placing,
                  const struct script_reading *reading)
{
    placing->reach = reach_of(reading, args);
    const char *too_wide = placing->reach.too_wide;
    struct buffer error = {0};
    if (too_wide && placing->reach.is_known)
        resp_error(&error, ERROR_TOO_WIDE,
                   (request->command->traits & TRAIT_FUNCTION) ? "function" : "script", too_wide, too_wide);
    else if (too_wide && !reading && asks_for_script(request, args))
        resp_error(&error, ERROR_UNSEEN);
    if (error.length == 0 && placing->reach.tag.length > 0 && placing->reach.uses_data) {
        struct buffer *question = worker_scratch(request->session->worker);
        write_probe("EXISTS", &placing->reach.tag, 1, question);
        ask(request, args, placing, session_plain_lane(request->session), question, on_probed);
    } else {
        conclude(request, args, placing, (struct placement){.error = buffer_bytes(&error)});
    }
    buffer_free(&error);
}

/* The first step: the code */

static uint64_t print_of(const struct request *request, const struct args *args)
{
    unsigned kind = request->command->traits & TRAITS_CODE;
    return bytes_hash(args->words[1],
                      kind == TRAIT_FUNCTION ? memory_of(request->session->worker)->listing_print : kind);
}

static const struct script_reading *recall(const struct request *request, const struct args *args)
{
    uint64_t print = print_of(request, args);
    const struct known_code *known = &memory_of(request->session->worker)->known[print % KNOWN_CODES];
    return known->print == print ? known->reading : NULL;
}

/* The result lasts until the next call. It is NULL if the source has no data. */
static const struct script_reading *read_code(const struct request *request, const struct args *args,
                                              struct bytes source)
{
    if (!source.data)
        return NULL;
    struct keyless_memory *memory = memory_of(request->session->worker);
    uint64_t print = print_of(request, args);
    struct known_code *known = &memory->known[print % KNOWN_CODES];
    forget(memory, known);
    for (size_t i = 0; memory->known_bytes > KNOWN_BYTES; i++)
        forget(memory, &memory->known[(print + i) % KNOWN_CODES]);
    bool is_function = request->command->traits & TRAIT_FUNCTION;
    *known = (struct known_code){
        print, script_reading_new(source, is_function ? args->words[1] : (struct bytes){0})};
    memory->known_bytes += script_reading_size(known->reading);
    return known->reading;
}

static const struct script_reading *read_function(const struct request *request, const struct args *args)
{
    struct bytes listing = memory_of(request->session->worker)->listing.bytes;
    const struct script_reading *reading = recall(request, args);
    return reading ? reading : read_code(request, args, libraries_find_code(listing, args->words[1]));
}

/* An error stands for a listing only if asking again would not help. */
static void on_listed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct keyless_memory *memory = memory_of(request->session->worker);
    struct placing placing = end_asking(request);
    struct args args = request_args(request);
    struct bytes reply = answer->reply.bytes;
    if (answer->outcome != OUTCOME_REPLY || bytes_start_with(reply, "-BUSY") ||
        bytes_start_with(reply, "-LOADING")) {
        conclude(request, &args, &placing, (struct placement){.error = reply});
        return;
    }
    slice_release(&memory->listing);
    memory->listing = slice_keep(answer->reply);
    memory->listing_print = bytes_hash(reply, 0);
    memory->listed_us = placing.began_us;
    memory->listed_changes = placing.changes;
    judge(request, &args, &placing, read_function(request, &args));
}

/* The function may just have been loaded through another proxy. But listings can be large. */
static bool is_worth_listing_again(struct keyless_memory *memory, int64_t now_us)
{
    if (now_us - memory->first_miss_us >= LISTING_US) {
        memory->first_miss_us = now_us;
        memory->misses = 0;
    }
    return !resp_is_error(memory->listing.bytes) && memory->misses++ < MOST_MISSES;
}

/* One request renews the listing at half its age, so that under load the others need not. */
static void find_function(struct request *request, const struct args *args, struct placing *placing)
{
    struct worker_state *worker = request->session->worker;
    struct keyless_memory *memory = memory_of(worker);
    placing->began_us = worker->loop->now_us;
    placing->changes = libraries_count_changes(worker);
    if (memory->listing.block && memory->listed_changes == placing->changes &&
        placing->began_us - memory->listed_us < LISTING_US &&
        placing->began_us - memory->asked_us < LISTING_US / 2) {
        const struct script_reading *reading = read_function(request, args);
        if (reading || !is_worth_listing_again(memory, placing->began_us)) {
            judge(request, args, placing, reading);
            return;
        }
    }
    memory->asked_us = placing->began_us;
    placing->reach = reach_of(NULL, args);
    struct buffer *question = worker_scratch(worker);
    resp_command_text(question, "FUNCTION LIST WITHCODE");
    ask(request, args, placing, worker->own_lane, question, on_listed);
}

static void on_shown(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct placing placing = end_asking(request);
    struct args args = request_args(request);
    struct resp_value source = resp_read(answer->reply.bytes);
    judge(request, &args, &placing, source.type == '$' ? read_code(request, &args, source.text) : NULL);
}

static void find_script(struct request *request, const struct args *args, struct placing *placing,
                        struct bytes source)
{
    struct worker_state *worker = request->session->worker;
    struct bytes show[] = {BYTES("SCRIPT"), BYTES("SHOW"), args->words[1]};
    struct buffer cached = {0};
    const struct script_reading *reading = recall(request, args);
    if (!reading && !source.data && script_cache_find(scripts_cache(worker), args->words[1], &cached))
        source = buffer_bytes(&cached);
    reading = reading ? reading : read_code(request, args, source);
    buffer_free(&cached);
    if (reading || args->words[1].length != SCRIPT_HASH_LENGTH || !catalog_find(worker->catalog, show, 2)) {
        judge(request, args, placing, reading);
        return;
    }
    placing->reach = reach_of(NULL, args);
    struct buffer *question = worker_scratch(worker);
    resp_command(question, show, COUNT_OF(show));
    ask(request, args, placing, worker->own_lane, question, on_shown);
}

static bool has_several_primaries(const struct router *router)
{
    size_t count = 0;
    for (size_t i = 0; i < router->node_capacity && count < 2; i++)
        count += router->nodes[i] && router->nodes[i]->slot_count > 0;
    return count > 1;
}

void keyless_place(struct request *request, const struct args *args, struct bytes source, placed *then)
{
    struct placing placing = {.then = then};
    unsigned traits = request->command->traits;
    if (!has_several_primaries(&request->session->worker->router))
        then(request, args, &(struct placement){.slot = NO_ONE_SLOT});
    else if (traits & TRAIT_FUNCTION)
        find_function(request, args, &placing);
    else
        find_script(request, args, &placing, (traits & TRAIT_SCRIPT) ? args->words[1] : source);
}

static void send_placed(struct request *request, const struct args *args, const struct placement *placement)
{
    struct key_summary keys = {.count = placement->slot != NO_ONE_SLOT,
                               .slot = (uint16_t)MAX_OF(placement->slot, 0)};
    if (placement->error.length > 0)
        request_answer_bytes(request, placement->error);
    else
        forward(request, args, &keys);
}

void keyless_run(struct request *request, const struct args *args)
{
    keyless_place(request, args, (struct bytes){0}, send_placed);
}
