/* Publishing and subscribing. */
#include "commands/pubsub/events.h"
#include "commands/pubsub/home.h"
#include "commands/pubsub/pubsub.h"
#include "commands/pubsub/subscriber.h"
#include "session/family.h"
#include "session/merge_sets.h"
#include "session/merges.h"

enum {
    SUBSCRIPTION = TRAIT_ALONE | TRAIT_SUBSCRIBED | TRAIT_NO_MULTI,
};

static const struct builtin rows[] = {
    {"subscribe", WAY_PRIVATE, pubsub_subscribe, .traits = SUBSCRIPTION},
    {"psubscribe", WAY_PRIVATE, pubsub_subscribe, .traits = SUBSCRIPTION},
    {"ssubscribe", WAY_PRIVATE, pubsub_subscribe, .traits = SUBSCRIPTION},
    {"unsubscribe", WAY_PRIVATE, pubsub_unsubscribe, .traits = SUBSCRIPTION},
    {"punsubscribe", WAY_PRIVATE, pubsub_unsubscribe, .traits = SUBSCRIPTION},
    {"sunsubscribe", WAY_PRIVATE, pubsub_unsubscribe, .traits = SUBSCRIPTION},
    {"publish", WAY_ANY, .traits = TRAIT_PUBLISHES | TRAIT_CHANGES | TRAIT_RIDES, .prepare = events_prepare,
     .note = "The count is of the subscribers of all proxies, but not of those that connect to other nodes "
             "themselves."},
    {"spublish", WAY_SLOT, .note = "The count leaves out subscribers whose node has since become a replica."},
    {"pubsub|channels", WAY_NODES, .merge = merge_union, .traits = TRAIT_ALONE},
    {"pubsub|shardchannels", WAY_NODES, .merge = merge_union, .traits = TRAIT_ALONE},
    {"pubsub|numsub", WAY_NODES, .merge = merge_subscribers, .traits = TRAIT_ALONE},
    {"pubsub|shardnumsub", WAY_NODES, .merge = merge_subscribers, .traits = TRAIT_ALONE},
    {"pubsub|numpat", WAY_NODES, .merge = merge_most, .traits = TRAIT_ALONE,
     .note = "The answer is the highest of the nodes'."},
};

static struct feature *const features[] = {&subscriber_feature, &events_feature, &home_feature};

const struct family pubsub_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
