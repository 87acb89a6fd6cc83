/* What one worker counts. Plain numbers: whoever wants them visits the worker's thread. */
#pragma once

#include "base/bytes.h"

/* Bucket n holds latencies up to 2^(n + FIRST_BUCKET_SHIFT) microseconds, and the last one the rest. */
enum {
    FIRST_BUCKET_SHIFT = 6,
    LATENCY_BUCKETS = 20,
};

struct command_counters {
    uint64_t calls, errors, latency_us;
    uint64_t buckets[LATENCY_BUCKETS];
};

struct counters {
    uint64_t connections, rejected_connections, dropped_clients;
    uint64_t protocol_errors, unknown_commands, failed_sign_ins, cross_slot_refusals;
    uint64_t scan_pages, scan_repairs, scan_narrowed;
};

static inline void counters_record(struct command_counters *counters, int64_t latency_us, bool failed)
{
    uint64_t steps = (uint64_t)MAX_OF(latency_us - 1, 0) >> FIRST_BUCKET_SHIFT;
    unsigned bucket = steps == 0 ? 0 : 64 - (unsigned)__builtin_clzll(steps);
    counters->calls++;
    counters->errors += failed;
    counters->latency_us += (uint64_t)latency_us;
    counters->buckets[MIN_OF(bucket, LATENCY_BUCKETS - 1U)]++;
}
