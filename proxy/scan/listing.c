#include "scan/listing.h"

#include "base/memory.h"
#include "paging/pattern.h"
#include "resp/write.h"
#include "scan/job.h"

#include <strings.h>

/* The steps, each a round trip: probe, count, list, check. A literal pattern goes from probe to check. */

void listing_clear(struct listing *listing)
{
    free(listing->slots);
    listing->slots = NULL;
    listing->slot_count = 0;
    page_free(&listing->candidates);
}

static void finish(struct scan_job *job, unsigned end)
{
    listing_clear(&job->listing);
    job->listing.order.done(job, end);
}

static void ask(struct scan_job *job, struct buffer *commands, size_t count,
                void (*on_response)(struct scan_job *job, const struct response *response))
{
    struct batch batch = {&job->listing.order.run->holder.endpoint, *commands, count, job->query.database,
                          .work = {count, !job_is_sparse(job)}};
    job_send(job, AS_PROXY, &batch, on_response);
}

/* An ACL or a renamed command leaves the sweep. So does a node that thinks the cluster down, which still
 * answers SCAN, and a slot that has gone: the walk will notice that. */
static void on_refusal(struct scan_job *job, const struct response *response, struct bytes reply)
{
    job->listing.is_denied = bytes_start_with(reply, "-NOPERM") || bytes_start_with(reply, "-ERR") ||
                             bytes_start_with(reply, "-CLUSTERDOWN");
    if (job->listing.is_denied || bytes_start_with(reply, "-MOVED")) {
        job_discard(job);
        finish(job, 0);
        return;
    }
    struct response refusal = *response;
    refusal.replies = reply;
    job_bad_response(job, AS_PROXY, &refusal);
}

static bool has_wanted_type(const struct query *query, struct bytes type)
{
    if (bytes_is(type, "none"))
        return false;
    return !query->has_type ||
           (type.length == query->type.length && strncasecmp(type.data, query->type.data, type.length) == 0);
}

static void on_checked(struct scan_job *job, const struct response *response)
{
    struct listing *listing = &job->listing;
    struct bytes replies = response->replies;
    size_t before = job->page.count;
    for (struct bytes keys = buffer_bytes(&listing->candidates.bulks); keys.length > 0;) {
        struct bytes key = resp_next(&keys).whole;
        if (listing->order.run->role == ROLE_TARGET && bytes_start_with(replies, "+"))
            resp_next(&replies);
        struct resp_value type = resp_next(&replies);
        if (bytes_start_with(type.whole, "-ASK")) /* It is at the target, which comes next, or nowhere. */
            continue;
        if (type.type != '+') {
            on_refusal(job, response, type.whole);
            return;
        }
        if (has_wanted_type(&job->query, type.text))
            page_add(&job->page, key);
    }
    job_note_yield(job, listing->examined, job->page.count - before);
    finish(job, listing->end);
}

static void check(struct scan_job *job)
{
    struct listing *listing = &job->listing;
    if (listing->candidates.count == 0) {
        job_note_yield(job, listing->examined, 0);
        finish(job, listing->end);
        return;
    }
    bool asking = listing->order.run->role == ROLE_TARGET;
    struct buffer commands = {0};
    for (struct bytes keys = buffer_bytes(&listing->candidates.bulks); keys.length > 0;) {
        if (asking)
            resp_command_text(&commands, "ASKING");
        resp_command(&commands, (struct bytes[]){BYTES("TYPE"), resp_next(&keys).text}, 2);
    }
    ask(job, &commands, listing->candidates.count * (asking ? 2 : 1), on_checked);
}

static void on_listed(struct scan_job *job, const struct response *response)
{
    struct listing *listing = &job->listing;
    struct bytes replies = response->replies;
    for (size_t i = 0; i < listing->slot_count; i++) {
        struct resp_value keys = resp_next(&replies);
        if (keys.type != '*') {
            on_refusal(job, response, keys.whole);
            return;
        }
        if ((uint64_t)keys.number >= listing->most_keys) { /* It has grown, and there may be more. */
            listing->end = listing->slots[i];
            break;
        }
        listing->examined += (uint64_t)keys.number;
        while (keys.text.length > 0) {
            struct resp_value key = resp_next(&keys.text);
            if (key.type == '$' && pattern_matches(job->query.pattern, key.text))
                page_add(&listing->candidates, key.whole);
        }
    }
    check(job);
}

static void write_slot_command(struct buffer *out, const char *name, unsigned slot, size_t more_words)
{
    resp_array(out, 3 + more_words);
    resp_bulk_text(out, "CLUSTER");
    resp_bulk_text(out, name);
    resp_bulk_number(out, slot);
}

static void list(struct scan_job *job)
{
    struct listing *listing = &job->listing;
    if (listing->slot_count == 0) {
        finish(job, listing->end);
        return;
    }
    struct buffer commands = {0};
    listing->most_keys = job->engine->settings.small_slot_keys + 1;
    for (size_t i = 0; i < listing->slot_count; i++) {
        write_slot_command(&commands, "GETKEYSINSLOT", listing->slots[i], 1);
        resp_bulk_number(&commands, listing->most_keys);
    }
    ask(job, &commands, listing->slot_count, on_listed);
}

/* Keeps the slots that have keys, up to a large one or as many keys as the job wants examined. */
static void on_counted(struct scan_job *job, const struct response *response)
{
    struct listing *listing = &job->listing;
    struct bytes replies = response->replies;
    uint64_t room = job_node_count(job);
    uint64_t total = 0;
    size_t kept = 0;
    for (size_t i = 0; i < listing->slot_count; i++) {
        struct resp_value count = resp_next(&replies);
        if (count.type != ':') {
            on_refusal(job, response, count.whole);
            return;
        }
        total += (uint64_t)count.number;
        if ((uint64_t)count.number > job->engine->settings.small_slot_keys || (kept > 0 && total > room)) {
            listing->end = listing->slots[i];
            break;
        }
        if (count.number > 0)
            listing->slots[kept++] = listing->slots[i];
    }
    listing->slot_count = kept;
    list(job);
}

static void count(struct scan_job *job)
{
    struct listing *listing = &job->listing;
    const struct slot_run *run = listing->order.run;
    uint64_t likely =
        job_node_count(job) * run->holder.slot_count / (holder_keys(&run->holder, job->query.database) + 1);
    size_t most = MIN_OF(likely + 2, (uint64_t)LISTING_MAX_SLOTS);
    struct buffer commands = {0};
    listing->slots = memory_array(most, sizeof *listing->slots);
    for (listing->end = run->slot; listing->end <= run->last && listing->slot_count < most; listing->end++) {
        if (!listing->order.wants(job, listing->end))
            continue;
        listing->slots[listing->slot_count++] = (uint16_t)listing->end;
        write_slot_command(&commands, "COUNTKEYSINSLOT", listing->end, 0);
    }
    ask(job, &commands, listing->slot_count, on_counted);
}

static void find_candidates(struct scan_job *job)
{
    struct listing *listing = &job->listing;
    struct buffer key = {0};
    bool is_literal = pattern_prefix(job->query.pattern, &key);
    if (is_literal) {
        resp_bulk(&listing->candidates.bulks, buffer_bytes(&key));
        listing->candidates.count = 1;
        listing->end = listing->order.run->slot + 1U;
    }
    buffer_free(&key);
    (is_literal ? check : count)(job);
}

static void on_probed(struct scan_job *job, const struct response *response)
{
    if (!bytes_start_with(response->replies, "*")) {
        job_bad_response(job, AS_CLIENT, response);
        return;
    }
    job->listing.allowed_by = job->listing.order.run->holder.traces.process;
    find_candidates(job);
}

/* With the client's TYPE, so that the node judges that too. */
static void probe(struct scan_job *job)
{
    struct query query = job->query;
    struct batch batch = {&job->listing.order.run->holder.endpoint, .count = 1};
    query.pattern = BYTES("*");
    query_write(&query, 0, 1, &batch.commands);
    job_send(job, AS_CLIENT, &batch, on_probed);
}

bool listing_is_possible(const struct scan_job *job, const struct slot_run *run)
{
    return !run->holder.slot_ordered && !run->unmarked && !job->listing.is_denied &&
           pattern_is_portable(job->query.pattern);
}

void listing_start(struct scan_job *job, const struct listing_order *order)
{
    struct listing *listing = &job->listing;
    listing->order = *order;
    listing->examined = 0;
    (listing->allowed_by == order->run->holder.traces.process ? find_candidates : probe)(job);
}
