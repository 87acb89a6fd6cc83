#include "commands/scripting/scripts.h"

#include "commands/scripting/busy.h"
#include "resp/write.h"
#include "session/gather.h"

enum {
    SCRIPTS_SEEN = 256,
    CODE_PROOFS = 1024,
};

/* What a worker remembers. A session is given it as its state while an EVAL of a script that the cache lacks
 * may be under way. */
struct script_memory {
    uint64_t scripts_seen[SCRIPTS_SEEN];
    uint32_t code_proofs[CODE_PROOFS];
};

static struct script_memory *memory_of(const struct worker_state *worker)
{
    return feature_in_worker(&scripts_feature, worker);
}

static void start_cache(void *cache)
{
    script_cache_init(cache);
}

static void stop_cache(void *cache)
{
    script_cache_destroy(cache);
}

static void detach(struct session *session)
{
    session_attach(session, &scripts_feature, NULL);
}

struct feature scripts_feature = {
    .shared_size = sizeof(struct script_cache),
    .process_starts = start_cache,
    .process_stops = stop_cache,
    .worker_size = sizeof(struct script_memory),
    .session_ends = detach,
};

/* Eight bytes a step. A collision only keeps a script out of the cache. */
static uint64_t fingerprint(struct bytes body, uint64_t hash)
{
    for (uint64_t word = 0; body.length >= sizeof word; body = bytes_skip(body, sizeof word)) {
        memcpy(&word, body.data, sizeof word);
        hash = (hash ^ word) * 0x9e3779b97f4a7c15U;
        hash ^= hash >> 29;
    }
    return bytes_hash(body, hash);
}

static uint64_t count_removals(const struct worker_state *worker)
{
    return atomic_load_explicit(&scripts_cache(worker)->removals, memory_order_relaxed);
}

/* Whether the cache lacks a script that it would take. The worker's own memory of recent scripts spares a
 * repeated EVAL the SHA-1 and the lock. */
static bool is_new(struct worker_state *worker, struct bytes body)
{
    uint64_t print = fingerprint(body, count_removals(worker));
    uint64_t *seen = &memory_of(worker)->scripts_seen[print % SCRIPTS_SEEN];
    if (*seen == print || !script_cache_could_hold(body, worker->config->limits.script_cache))
        return false;
    char hash[SCRIPT_HASH_LENGTH];
    script_hash(body, hash);
    if (!script_cache_find(scripts_cache(worker), (struct bytes){hash, sizeof hash}, NULL))
        return true;
    *seen = print;
    return false;
}

/* Whether a node turned the command away before it had the code. Any other error may be the code's own. */
static bool is_rejection(struct bytes reply)
{
    static const char *const rejections[] = {
        "-NOPERM",
        "-NOAUTH",
        "-BUSY",
        "-NOSCRIPT",
        "-ERR Function not found",
        "-ERR Error compiling script",
        "-ERR Could not find scripting engine",
        "-ERR Number of keys",
        "-ERR value is not an integer",
        "-ERR Bad number of keys",
        "-MOVED",
        "-CROSSSLOT",
        "-ERR unknown command",
    };
    if (!resp_is_error(reply) || bytes_contain(reply, " script: "))
        return false;
    for (size_t i = 0; i < COUNT_OF(rejections); i++)
        if (bytes_start_with(reply, rejections[i]))
            return true;
    return bytes_contain(reply, "shebang");
}

void scripts_note_reply(struct worker_state *worker, struct bytes body, struct bytes reply)
{
    if (!is_rejection(reply) && is_new(worker, body))
        script_cache_add(scripts_cache(worker), body, false, worker->config->limits.script_cache);
}

static void on_new_script_answered(struct call *call, const struct answer *answer)
{
    struct worker_state *worker = ((struct request *)call->context)->session->worker;
    if (answer->outcome == OUTCOME_REPLY)
        scripts_note_reply(worker, worker_reread(worker, call->payload).words[1], answer->reply.bytes);
    request_relay(call, answer);
}

/* A proof says that a node has run the code. Anyone may flush it, so a proof holds for one burst of one
 * client. */
static uint32_t proof_of(const struct session *session, struct bytes name, uint16_t slot)
{
    const struct worker_state *worker = session->worker;
    uint64_t setting[] = {session->id, (uint64_t)session->burst << 16 | worker->router.owner[slot],
                          count_removals(worker)};
    return (uint32_t)fingerprint(name, fingerprint((struct bytes){(char *)setting, sizeof setting}, 0));
}

uint64_t scripts_signature(const struct session *session, struct bytes name, const struct key_summary *keys)
{
    uint32_t proof = proof_of(session, name, keys->slot);
    return memory_of(session->worker)->code_proofs[proof % CODE_PROOFS] == proof
               ? fingerprint(name, keys->signature)
               : 0;
}

static void on_named_code_answered(struct call *call, const struct answer *answer)
{
    struct worker_state *worker = ((struct request *)call->context)->session->worker;
    if (answer->outcome == OUTCOME_REPLY && !call->was_parked && !is_rejection(answer->reply.bytes))
        memory_of(worker)->code_proofs[call->index % CODE_PROOFS] = call->index;
    request_relay(call, answer);
}

/* Whether a hash is known must not depend on which node answers first. So an EVAL that brings a script waits
 * for the calls that may name it, and those wait for the EVAL. */
bool scripts_admit(struct session *session, const struct command *command, const struct args *args)
{
    const struct flow *flow = &session->flow;
    if (flow->order.count == 0)
        detach(session);
    if (command->traits & TRAIT_SCRIPT)
        return flow->order.fragile_reads + flow->order.fragile_writes == 0 ||
               !is_new(session->worker, args->words[1]);
    return !feature_in_session(&scripts_feature, session) || !(command->traits & TRAIT_SCRIPT_HASH);
}

void scripts_write_eval(const struct args *args, struct bytes body, struct buffer *out)
{
    resp_array(out, args->count);
    resp_bulk_text(out, bytes_is(args->words[0], "evalsha") ? "EVAL" : "EVAL_RO");
    resp_bulk(out, body);
    for (size_t i = 2; i < args->count; i++)
        resp_bulk(out, args->words[i]);
}

/* The node has checked the right to EVALSHA by then. */
static enum remedy send_body_if_missing(struct call *call, struct bytes error)
{
    if (!bytes_equal(error, BYTES("-NOSCRIPT No matching script. Please use EVAL.\r\n")) &&
        !bytes_equal(error, BYTES("-NOSCRIPT No matching script.\r\n")))
        return REMEDY_NONE;
    struct worker_state *worker = ((struct request *)call->context)->session->worker;
    struct args args = worker_reread(worker, call->payload);
    struct buffer body = {0};
    if (!script_cache_find(scripts_cache(worker), args.words[1], &body))
        return REMEDY_NONE;
    struct buffer *eval = worker_scratch(worker);
    scripts_write_eval(&args, buffer_bytes(&body), eval);
    buffer_free(&body);
    call_replace_payload(call, buffer_bytes(eval));
    call->amend = NULL;
    return REMEDY_MADE;
}

void scripts_prepare(struct session *session, const struct command *command, const struct args *args,
                     struct call *call)
{
    busy_look_out(session->worker);
    if (!call)
        return;
    if (command->traits & TRAITS_NAMED_CODE) {
        call->index = proof_of(session, args->words[1], call->slot);
        call->done = on_named_code_answered;
        call->amend = (command->traits & TRAIT_SCRIPT_HASH) ? send_body_if_missing : NULL;
    } else if (is_new(session->worker, args->words[1])) {
        session_attach(session, &scripts_feature, memory_of(session->worker));
        call->done = on_new_script_answered;
    }
}

/* One node's word is enough, since the others get the script when they need it. */
void merge_script_load(struct request *request, struct gather *gather, struct buffer *out)
{
    struct worker_state *worker = request->session->worker;
    if (gather->failures < gather->count)
        script_cache_add(scripts_cache(worker), request_args(request).words[2], true,
                         worker->config->limits.script_cache);
    merge_first(request, gather, out);
}

/* A script that the proxy has asked for is missing, or a client that looks first would never send it. */
void merge_script_exists(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    for (size_t i = 0; i < gather->count; i++)
        gather->parts[i].rest = resp_read(gather->parts[i].reply.bytes).text;
    struct args args = request_args(request);
    struct script_cache *cache = scripts_cache(request->session->worker);
    resp_array(out, args.count - 2);
    for (size_t word = 2; word < args.count; word++) {
        bool everywhere = !script_cache_has_wished(cache, args.words[word]);
        for (size_t i = 0; i < gather->count; i++)
            everywhere &= resp_next(&gather->parts[i].rest).number == 1;
        resp_integer(out, everywhere || script_cache_find(cache, args.words[word], NULL));
    }
}

/* The proxy's copy stands in only once a node has said that it has none, and so that the client may ask. */
void merge_script_show(struct request *request, struct gather *gather, struct buffer *out)
{
    for (size_t i = 0; i < gather->count; i++) {
        if (!resp_is_error(gather->parts[i].reply.bytes)) {
            buffer_append(out, gather->parts[i].reply.bytes);
            return;
        }
    }
    struct buffer body = {0};
    if (bytes_start_with(gather->parts[0].reply.bytes, "-NOSCRIPT") &&
        script_cache_find(scripts_cache(request->session->worker), request_args(request).words[2], &body))
        resp_bulk(out, buffer_bytes(&body));
    else
        gather_report_failure(request, gather, out);
    buffer_free(&body);
}

void merge_script_flush(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather->failures < gather->count)
        script_cache_clear(scripts_cache(request->session->worker));
    merge_first(request, gather, out);
}

/* Nodes with nothing to kill say NOTBUSY, which is the answer only if all do. */
void merge_kill(struct request *request, struct gather *gather, struct buffer *out)
{
    (void)request;
    struct bytes chosen = gather->parts[0].reply.bytes;
    for (size_t i = 1; i < gather->count; i++) {
        struct bytes reply = gather->parts[i].reply.bytes;
        if (bytes_start_with(chosen, "-NOTBUSY") ||
            (!resp_is_error(chosen) && resp_is_error(reply) && !bytes_start_with(reply, "-NOTBUSY")))
            chosen = reply;
    }
    buffer_append(out, chosen);
}
