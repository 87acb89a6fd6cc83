#include "commands/pubsub/overlap.h"

#include "base/clock.h"

#define LULL_US (10 * US_PER_MS)

enum {
    STEADY_SAMPLES = 5
};

void overlap_hear(struct overlap *overlap, bool on_second_link, struct bytes message, int64_t now_us)
{
    uint64_t hash = bytes_hash(message, 0);
    overlap->balance += on_second_link ? -hash : hash;
    overlap->repeats = hash == overlap->latest[on_second_link];
    overlap->latest[on_second_link] = hash;
    overlap->heard_us = now_us;
}

/* In a run of like messages a steady lag has a steady balance, so only a lull will do. */
bool overlap_sample(struct overlap *overlap, int64_t now_us)
{
    bool seems_level = overlap->latest[0] == overlap->latest[1] && !overlap->repeats;
    if (!seems_level && now_us - overlap->heard_us < LULL_US)
        return false;
    overlap->steady_samples = overlap->balance == overlap->sampled_balance ? overlap->steady_samples + 1 : 0;
    overlap->sampled_balance = overlap->balance;
    return overlap->steady_samples >= STEADY_SAMPLES;
}
