/* Commands about the whole cluster, and about the proxy itself. */
#include "commands/admin/info.h"
#include "commands/admin/node_logs.h"
#include "commands/admin/node_settings.h"
#include "commands/admin/proxy.h"
#include "session/family.h"
#include "session/merges.h"

enum {
    SETTING = TRAITS_CHANGE | TRAIT_MISSES_NONE,
};

#define ONE_NODE "The answer is one primary's."
#define EACH_NODE "The answer has each node's part in turn."
#define BREAKS_CLUSTER "it would break the cluster; send it to a node"

static const struct builtin rows[] = {
    {"info", WAY_PRIMARIES, .merge = merge_info, .traits = TRAIT_ALONE | TRAIT_IMPATIENT,
     .note = "Figures are added up over the primaries. Any that did not answer in a second is named under "
             "Proxy."},
    {"config|get", WAY_PRIMARIES, .merge = merge_config, .traits = TRAIT_ALONE, .note = ONE_NODE},
    {"config|set", WAY_NODES, node_settings_set, merge_first, SETTING,
     .note = "Each node gets the value, so maxmemory is per node. Addresses and ports are refused."},
    {"config|resetstat", WAY_NODES, .merge = merge_first, .traits = TRAITS_CHANGE},
    {"config|rewrite", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"slowlog|get", WAY_NODES, .merge = merge_slowlog, .traits = TRAIT_ALONE,
     .note = "Ids are each node's own, and the client is the proxy."},
    {"slowlog|len", WAY_NODES, .merge = merge_sum, .traits = TRAIT_ALONE},
    {"slowlog|reset", WAY_NODES, .merge = merge_first, .traits = TRAITS_CHANGE},
    {"commandlog|get", WAY_NODES, .merge = merge_slowlog, .traits = TRAIT_ALONE,
     .note = "Ids are each node's own, and the client is the proxy."},
    {"commandlog|len", WAY_NODES, .merge = merge_sum, .traits = TRAIT_ALONE},
    {"commandlog|reset", WAY_NODES, .merge = merge_first, .traits = TRAITS_CHANGE},
    {"hotkeys|*", WAY_REFUSED, .note = NOTE_ONE_NODE_ONLY},
    {"memory|stats", WAY_PRIMARIES, .merge = merge_totals, .traits = TRAIT_ALONE,
     .note = "Integers are added up; ratios are one primary's."},
    {"memory|doctor", WAY_PRIMARIES, .merge = merge_joined, .traits = TRAIT_ALONE, .note = EACH_NODE},
    {"memory|malloc-stats", WAY_PRIMARIES, .merge = merge_joined, .traits = TRAIT_ALONE, .note = EACH_NODE},
    {"memory|purge", WAY_PRIMARIES, .merge = merge_first, .traits = TRAIT_ALONE},
    {"latency|doctor", WAY_PRIMARIES, .merge = merge_joined, .traits = TRAIT_ALONE, .note = EACH_NODE},
    {"latency|latest", WAY_PRIMARIES, .merge = merge_joined, .traits = TRAIT_ALONE, .note = EACH_NODE},
    {"latency|history", WAY_PRIMARIES, .merge = merge_joined, .traits = TRAIT_ALONE, .note = EACH_NODE},
    {"latency|reset", WAY_NODES, .merge = merge_sum, .traits = TRAITS_CHANGE},
    {"latency|*", WAY_REFUSED, .note = NOTE_ONE_NODE_ONLY},
    {"module|list", WAY_PRIMARIES, .merge = merge_least, .traits = TRAIT_ALONE,
     .note = "The answer is the shortest of the primaries' lists."},
    {"module|*", WAY_REFUSED, .note = NOTE_ONE_NODE_ONLY},
    {"save", WAY_PRIMARIES, .merge = merge_first, .traits = TRAITS_CHANGE,
     .note = "Each primary saves its own file."},
    {"bgsave", WAY_PRIMARIES, .merge = merge_first, .traits = TRAITS_CHANGE,
     .note = "Each primary saves its own file."},
    {"bgrewriteaof", WAY_PRIMARIES, .merge = merge_first, .traits = TRAITS_CHANGE},
    {"lastsave", WAY_PRIMARIES, .merge = merge_least, .traits = TRAIT_ALONE,
     .note = "The answer is the oldest of the primaries'."},
    {"acl|setuser", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"acl|deluser", WAY_NODES, .merge = merge_most, .traits = SETTING},
    {"acl|save", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"acl|load", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"acl|log", WAY_NODES, .merge = merge_joined, .traits = TRAIT_ALONE, .note = EACH_NODE},
    {"acl|whoami", WAY_ANY, .traits = TRAIT_RIDES},
    {"acl|genpass", WAY_ANY, .traits = TRAIT_RIDES},
    {"acl|cat", WAY_ANY, .traits = TRAIT_RIDES},
    {"acl|list", WAY_ANY, .traits = TRAIT_RIDES, .note = ONE_NODE},
    {"acl|users", WAY_ANY, .traits = TRAIT_RIDES, .note = ONE_NODE},
    {"acl|getuser", WAY_ANY, .traits = TRAIT_RIDES, .note = ONE_NODE},
    {"acl|dryrun", WAY_ANY, .traits = TRAIT_RIDES, .note = ONE_NODE},
    {"command", WAY_ANY, .traits = TRAIT_RIDES, .note = "It lists the nodes' commands, without PROXY."},
    {"command|*", WAY_ANY, .traits = TRAIT_RIDES},
    {"lolwut", WAY_ANY, .traits = TRAIT_RIDES},
    {"*|help", WAY_ANY, .traits = TRAIT_RIDES},
    {"proxy", WAY_LOCAL, .arity = -2},
    {"proxy|help", WAY_LOCAL, proxy_help, .arity = 2},
    {"proxy|commands", WAY_LOCAL, proxy_commands, .arity = 2},
    {"proxy|primary", WAY_LOCAL, proxy_primary, .traits = TRAIT_ALONE, .arity = 2},
    {"proxy|nodes", WAY_LOCAL, proxy_nodes, .right = ADMIN_RIGHT("CLUSTER NODES"), .arity = 2},
    {"proxy|stats", WAY_LOCAL, proxy_stats, .traits = TRAIT_ALONE, .right = ADMIN_RIGHT("INFO none"),
     .arity = 2},
    {"proxy|config", WAY_LOCAL, proxy_config, .right = ADMIN_RIGHT("CONFIG GET port"), .arity = 2},
    {"proxy|reload", WAY_LOCAL, proxy_reload, .traits = TRAIT_ALONE,
     .right = ADMIN_RIGHT("CONFIG SET no-such-option x", .objection = "-ERR Unknown option"), .arity = 2},
    {"shutdown", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"replicaof", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"slaveof", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"failover", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"migrate", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"restore-asking", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"trimslots", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"sync", WAY_REFUSED, .note = NOTE_BREAKS_LINK},
    {"psync", WAY_REFUSED, .note = NOTE_BREAKS_LINK},
    {"replconf", WAY_REFUSED, .note = NOTE_BREAKS_LINK},
    {"debug", WAY_REFUSED, .note = NOTE_ONE_NODE_ONLY},
    {"pfselftest", WAY_REFUSED, .note = NOTE_ONE_NODE_ONLY},
};

const struct family admin_family = {rows, COUNT_OF(rows), NULL, 0};
