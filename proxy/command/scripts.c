#include "command/scripts.h"

#include "command/gather.h"
#include "resp/write.h"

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

/* The worker's own memory of recent scripts spares a repeated EVAL the SHA-1 and the lock. */
void scripts_remember(struct service *service, struct bytes body)
{
    struct script_cache *cache = &service->fleet->scripts;
    uint64_t print = fingerprint(body, atomic_load_explicit(&cache->removals, memory_order_relaxed));
    uint64_t *seen = &service->scripts_seen[print % SCRIPTS_SEEN];
    if (*seen != print)
        script_cache_add(cache, body, false, service->config->limits.script_cache);
    *seen = print;
}

bool scripts_expand(struct service *service, const struct args *args, struct buffer *out)
{
    struct buffer body = {0};
    if (!script_cache_find(&service->fleet->scripts, args->words[1], &body))
        return false;
    resp_array(out, args->count);
    resp_bulk_text(out, bytes_is(args->words[0], "evalsha") ? "EVAL" : "EVAL_RO");
    resp_bulk(out, buffer_bytes(&body));
    for (size_t i = 2; i < args->count; i++)
        resp_bulk(out, args->words[i]);
    buffer_free(&body);
    return true;
}

static bool send_body_if_missing(struct call *call, struct bytes error)
{
    if (!bytes_start_with(error, "-NOSCRIPT No matching script."))
        return false;
    struct service *service = ((struct request *)call->context)->session->service;
    struct args args = service_reread(service, call->payload);
    struct buffer *eval = service_scratch(service);
    if (!scripts_expand(service, &args, eval))
        return false;
    call_replace_payload(call, buffer_bytes(eval));
    call->amend = NULL;
    return true;
}

static bool forget_if_rejected(struct call *call, struct bytes error)
{
    struct service *service = ((struct request *)call->context)->session->service;
    if (bytes_start_with(error, "-ERR Error compiling script") || bytes_start_with(error, "-NOPERM"))
        script_cache_remove(&service->fleet->scripts, service_reread(service, call->payload).words[1]);
    return false;
}

void scripts_prepare(struct call *call, const struct command *command, const struct args *args)
{
    bool has_body = command->traits & TRAIT_SCRIPT;
    if (has_body)
        scripts_remember(((struct request *)call->context)->session->service, args->words[1]);
    call->amend = has_body ? forget_if_rejected : send_body_if_missing;
}

/* One node's word is enough, since the others get the script when they need it. */
void merge_script_load(struct request *request, struct gather *gather, struct buffer *out)
{
    struct service *service = request->session->service;
    if (gather->failures < gather->count)
        script_cache_add(&service->fleet->scripts, request_args(request).words[2], true,
                         service->config->limits.script_cache);
    merge_first(request, gather, out);
}

void merge_script_exists(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    for (size_t i = 0; i < gather->count; i++)
        gather->parts[i].rest = resp_read(gather->parts[i].reply.bytes).text;
    struct args args = request_args(request);
    resp_array(out, args.count - 2);
    for (size_t word = 2; word < args.count; word++) {
        bool everywhere = true;
        for (size_t i = 0; i < gather->count; i++)
            everywhere &= resp_next(&gather->parts[i].rest).number == 1;
        resp_integer(out, everywhere || script_cache_find(&request->session->service->fleet->scripts,
                                                          args.words[word], NULL));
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
        script_cache_find(&request->session->service->fleet->scripts, request_args(request).words[2], &body))
        resp_bulk(out, buffer_bytes(&body));
    else
        gather_report_failure(request, gather, out);
    buffer_free(&body);
}

void merge_script_flush(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather->failures < gather->count)
        script_cache_clear(&request->session->service->fleet->scripts);
    merge_first(request, gather, out);
}
