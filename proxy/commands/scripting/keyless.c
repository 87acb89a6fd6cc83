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
};

/* A worker's state. */
struct keyless_memory {
    struct known_code {
        uint64_t print;
        struct script_reach reach;
    } known[KNOWN_CODES]; /* code whose reach is constant, so that it is read only once */

    struct slice listing; /* a node's answer to FUNCTION LIST WITHCODE */
    int64_t listed_us;
    uint64_t listed_changes, listing_print;
};

/* A request's job while a node is asked. */
struct placing {
    placed *then;
    struct script_reach reach;
    uint64_t changes; /* of libraries, when it began */
};

static struct keyless_memory *memory_of(const struct worker_state *worker)
{
    return feature_in_worker(&keyless_feature, worker);
}

static void drop_listing(struct worker_state *worker)
{
    slice_release(&memory_of(worker)->listing);
}

struct feature keyless_feature = {.worker_size = sizeof(struct keyless_memory), .worker_stops = drop_listing};

static struct placement place_by_tag(const struct args *args)
{
    size_t at = FIRST_ARGUMENT + script_find_tag(args->words + FIRST_ARGUMENT, args->count - FIRST_ARGUMENT);
    if (at == args->count)
        return (struct placement){.slot = NO_ONE_SLOT};
    return (struct placement){.slot = slot_of_key(args->words[at]), .tag = args->words[at]};
}

/* Asking a node */

static void release_placing(struct request *request)
{
    flow_cancel_all(&request->session->worker->own_flow, request);
    free(request->job);
}

/* Outside the client's flow, since inside MULTI its earlier commands may still be under way. */
static void ask(struct request *request, const struct args *args, struct placing placing, struct lane *lane,
                const struct buffer *question, call_done *done)
{
    int slot = place_by_tag(args).slot;
    struct call *call = call_new(lane, slot == NO_ONE_SLOT ? ROUTE_ANY : ROUTE_SLOT,
                                 slice_lend(buffer_bytes(question)), done, request);
    call->slot = (uint16_t)MAX_OF(slot, 0);
    call->patience = slot == NO_ONE_SLOT ? PATIENCE_HEDGED : PATIENCE_USUAL;
    request_set_job(request, memcpy(memory_new(sizeof placing), &placing, sizeof placing), release_placing);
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

static void conclude(struct request *request, const struct args *args, struct placing placing,
                     struct bytes error)
{
    struct placement placement = place_by_tag(args);
    placement.error = error;
    placement.uses_data = placing.reach.uses_data;
    placing.then(request, args, &placement);
}

static void on_probed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct placing placing = end_asking(request);
    struct args args = request_args(request);
    struct bytes error = answer->outcome == OUTCOME_REPLY ? BYTES("") : answer->reply.bytes;
    if (call->is_asking && placing.reach.searches)
        error = BYTES("-" ERROR_MOVING "\r\n");
    conclude(request, &args, placing, error);
}

/* The key is missing, so a node that has begun to give up the slot redirects too. */
static void probe(struct request *request, const struct args *args, struct placing placing, struct bytes tag)
{
    struct session *session = request->session;
    struct buffer key = {0};
    buffer_append(&key, tag);
    buffer_append(&key, BYTES(":respan-probe"));
    struct buffer *question = worker_scratch(session->worker);
    resp_command(question, (struct bytes[]){BYTES("EXISTS"), buffer_bytes(&key)}, 2);
    buffer_free(&key);
    ask(request, args, placing, session_plain_lane(session), question, on_probed);
}

/* The second step: what the code does */

static void act_on_reach(struct request *request, const struct args *args, struct placing placing)
{
    const char *too_wide = placing.reach.too_wide;
    unsigned traits = request->command->traits;
    struct buffer error = {0};
    if (too_wide && placing.reach.is_known)
        resp_error(&error, ERROR_TOO_WIDE, (traits & TRAIT_FUNCTION) ? "function" : "script", too_wide,
                   too_wide);
    else if (too_wide && (traits & TRAIT_SCRIPT_HASH))
        resp_error(&error, ERROR_UNSEEN); /* at which clients send the script */
    struct placement placement = place_by_tag(args);
    if (error.length == 0 && placement.slot != NO_ONE_SLOT && placing.reach.uses_data)
        probe(request, args, placing, placement.tag);
    else
        conclude(request, args, placing, buffer_bytes(&error));
    buffer_free(&error);
}

static uint64_t print_of(const struct request *request, const struct args *args)
{
    unsigned kind = request->command->traits & TRAITS_CODE;
    return bytes_hash(args->words[1],
                      kind == TRAIT_FUNCTION ? memory_of(request->session->worker)->listing_print : kind);
}

static bool recall_reach(const struct request *request, const struct args *args, struct script_reach *reach)
{
    uint64_t print = print_of(request, args);
    const struct known_code *known = &memory_of(request->session->worker)->known[print % KNOWN_CODES];
    *reach = known->reach;
    return known->print == print && reach->is_constant;
}

static struct script_reach read_reach(const struct request *request, const struct args *args,
                                      struct bytes source)
{
    struct script_reach reach = script_reach(&(struct script_run){
        .source = source,
        .function = (request->command->traits & TRAIT_FUNCTION) ? args->words[1] : (struct bytes){0},
        .arguments = args->words + FIRST_ARGUMENT,
        .count = args->count - FIRST_ARGUMENT,
        .slot = place_by_tag(args).slot,
    });
    uint64_t print = print_of(request, args);
    if (reach.is_constant)
        memory_of(request->session->worker)->known[print % KNOWN_CODES] = (struct known_code){print, reach};
    return reach;
}

/* The first step: the code */

static void judge_function(struct request *request, const struct args *args, struct placing placing)
{
    struct bytes listing = memory_of(request->session->worker)->listing.bytes;
    if (!recall_reach(request, args, &placing.reach))
        placing.reach = read_reach(request, args, libraries_find_code(listing, args->words[1]));
    act_on_reach(request, args, placing);
}

static void on_listed(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct worker_state *worker = request->session->worker;
    struct keyless_memory *memory = memory_of(worker);
    struct placing placing = end_asking(request);
    struct args args = request_args(request);
    if (answer->outcome != OUTCOME_REPLY) {
        conclude(request, &args, placing, answer->reply.bytes);
        return;
    }
    drop_listing(worker);
    memory->listing = slice_keep(answer->reply);
    memory->listing_print = bytes_hash(answer->reply.bytes, 0);
    memory->listed_us = worker->loop->now_us;
    memory->listed_changes = placing.changes;
    judge_function(request, &args, placing);
}

/* While one request renews a listing that has only aged, the others go by it. */
static void find_function(struct request *request, const struct args *args, struct placing placing)
{
    struct worker_state *worker = request->session->worker;
    struct keyless_memory *memory = memory_of(worker);
    placing.changes = libraries_count_changes(worker);
    if (memory->listing.block && memory->listed_changes == placing.changes &&
        worker->loop->now_us - memory->listed_us < LISTING_US) {
        judge_function(request, args, placing);
        return;
    }
    memory->listed_us = worker->loop->now_us;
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
    placing.reach = read_reach(request, &args, source.type == '$' ? source.text : (struct bytes){0});
    act_on_reach(request, &args, placing);
}

static void find_script(struct request *request, const struct args *args, struct placing placing,
                        struct bytes source)
{
    struct worker_state *worker = request->session->worker;
    struct bytes show[] = {BYTES("SCRIPT"), BYTES("SHOW"), args->words[1]};
    struct buffer cached = {0};
    if (!source.data && script_cache_find(scripts_cache(worker), args->words[1], &cached))
        source = buffer_bytes(&cached);
    if (!source.data && args->words[1].length == SCRIPT_HASH_LENGTH &&
        catalog_find(worker->catalog, show, 2)) {
        struct buffer *question = worker_scratch(worker);
        resp_command(question, show, COUNT_OF(show));
        ask(request, args, placing, worker->own_lane, question, on_shown);
        return;
    }
    placing.reach = read_reach(request, args, source);
    buffer_free(&cached);
    act_on_reach(request, args, placing);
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
        find_function(request, args, placing);
    else if (recall_reach(request, args, &placing.reach))
        act_on_reach(request, args, placing);
    else
        find_script(request, args, placing, (traits & TRAIT_SCRIPT) ? args->words[1] : source);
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
