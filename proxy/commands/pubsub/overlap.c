#include "commands/pubsub/overlap.h"

enum {
    STEADY_SAMPLES = 5
};

void overlap_hear(struct overlap *overlap, bool on_second_link, struct bytes message)
{
    uint64_t hash = bytes_hash(message, 0);
    overlap->balance += on_second_link ? -hash : hash;
    overlap->latest[on_second_link] = hash;
    overlap->has_heard = true;
    if (hash == overlap->witness)
        overlap->steady_samples = 0;
}

bool overlap_sample(struct overlap *overlap)
{
    bool seems_level = !overlap->has_heard || overlap->latest[0] == overlap->latest[1];
    overlap->has_heard = false;
    if (!seems_level)
        return false;
    if (overlap->steady_samples == 0 || overlap->balance != overlap->sampled_balance) {
        overlap->steady_samples = 0;
        overlap->sampled_balance = overlap->balance;
        overlap->witness = overlap->latest[0];
    }
    return ++overlap->steady_samples > STEADY_SAMPLES;
}
