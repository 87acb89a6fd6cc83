#include "dispatch/builtins.h"

#include "commands/connection/auth.h"
#include "commands/connection/client_settings.h"
#include "session/fanout.h"
#include "commands/admin/info.h"
#include "commands/scripting/libraries.h"
#include "commands/connection/local.h"
#include "session/merges.h"
#include "commands/admin/proxy.h"
#include "commands/pubsub/pubsub.h"
#include "commands/blocking/multi_pop.h"
#include "commands/connection/client_list.h"
#include "commands/keyspace/scan.h"
#include "commands/scripting/scripts.h"
#include "commands/keyspace/sets.h"
#include "commands/keyspace/split.h"
#include "commands/connection/tracking.h"
#include "commands/transaction/transaction.h"
#include "commands/blocking/wait.h"
#include "commands/transaction/watch.h"

enum {
    ALONE = TRAIT_ALONE,
    DATA = TRAIT_ALONE | TRAIT_SEES_DATA,
    CHANGE = TRAIT_ALONE | TRAIT_CHANGES | TRAIT_FRESH,
    SETTING = CHANGE | TRAIT_MISSES_NONE,
    RAW = TRAIT_RAW_ERRORS,
    BUSY = TRAIT_ALONE | TRAIT_WHEN_BUSY,
    SIGN_IN = TRAIT_ALONE | TRAIT_SIGNED_OUT | TRAIT_NO_MULTI,
    ALWAYS = TRAIT_ALONE | TRAIT_SIGNED_OUT | TRAIT_SUBSCRIBED | TRAIT_NOT_QUEUED,
    SUBSCRIPTION = TRAIT_ALONE | TRAIT_SUBSCRIBED | TRAIT_NO_MULTI,
    CONTROL = TRAIT_ALONE | TRAIT_NOT_QUEUED,
};

#define NOT_ATOMIC "Across slots it is not atomic."
#define COMPUTED "Across slots the proxy computes it, from reads that are not simultaneous."
#define GUARDED "The cursor is the proxy's. If the key moves or fails over, the iteration starts again."
#define POPPED "Across slots it needs the right to LPOP or RPOP, and causes extra keyspace events."
#define NO_PATTERNS "The nodes refuse BY and GET patterns."
#define DECLARED "A script may touch only keys in the slot of those that it declares."
#define ONE_NODE "The answer is one primary's."
#define EACH_NODE "The answer has each node's part in turn."
#define OWN_CLIENTS "It concerns this proxy's clients."
#define BREAKS_CLUSTER "it would break the cluster; send it to a node"
#define BREAKS_LINK "it would take over a link that clients share; send it to a node"
#define ONE_NODE_ONLY "it concerns one node; send it there"
#define ONE_DATABASE "a cluster has only database 0"

/* A keyed command needs no row: its key specifications route it. */
const struct builtin builtins[] = {
    /* Keys that may cross slots */
    {"mget", WAY_SPLIT, split_mget, .note = NOT_ATOMIC},
    {"mset", WAY_SPLIT, split_mset, .note = NOT_ATOMIC},
    {"del", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"unlink", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"exists", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"touch", WAY_SPLIT, split_sum, .note = NOT_ATOMIC},
    {"sinter", WAY_SPLIT, sets_intersect, .note = COMPUTED},
    {"sunion", WAY_SPLIT, sets_unite, .note = COMPUTED},
    {"sdiff", WAY_SPLIT, sets_subtract, .note = COMPUTED},
    {"sintercard", WAY_SPLIT, sets_count_intersection, .traits = ALONE,
     .note = COMPUTED " It needs the right to SINTER."},
    {"xread", WAY_SPLIT, split_xread, .note = "With BLOCK, the streams must share a slot."},
    {"blpop", WAY_PRIVATE, queues_pop, .note = POPPED},
    {"brpop", WAY_PRIVATE, queues_pop, .note = POPPED},
    {"sort", WAY_SLOT, .note = NO_PATTERNS},
    {"sort_ro", WAY_SLOT, .note = NO_PATTERNS},
    {"copy", WAY_SLOT, .note = "The only database is 0."},

    /* Iteration and the whole keyspace */
    {"scan", WAY_SCAN, scan_scan, .traits = DATA, .note = "The cursor is the proxy's."},
    {"keys", WAY_SCAN, scan_keys, .traits = DATA, .right = RIGHT_KEYS,
     .note = "It is a scan, not a snapshot."},
    {"sscan", WAY_SCAN, scan_collection, .traits = DATA, .note = GUARDED},
    {"hscan", WAY_SCAN, scan_collection, .traits = DATA, .note = GUARDED " NOVALUES works on every version."},
    {"zscan", WAY_SCAN, scan_collection, .traits = DATA, .note = GUARDED},
    {"dbsize", WAY_PRIMARIES, .merge = merge_sum, .traits = DATA | TRAIT_FRESH},
    {"randomkey", WAY_PRIMARIES, .merge = merge_random, .traits = DATA,
     .note = "Each primary with keys is as likely as any other."},
    {"flushall", WAY_PRIMARIES, .merge = merge_first, .traits = DATA | CHANGE,
     .note = "The primaries are not flushed at one instant."},
    {"flushdb", WAY_PRIMARIES, fanout_flushdb, merge_first, DATA | CHANGE,
     .note = "The primaries are not flushed at one instant. It is refused after a refused SELECT."},

    /* The connection */
    {"auth", WAY_LOCAL, auth_auth, .traits = SIGN_IN},
    {"hello", WAY_LOCAL, auth_hello, .traits = SIGN_IN, .note = "It lists no modules; MODULE LIST does."},
    {"reset", WAY_LOCAL, auth_reset, .traits = ALWAYS},
    {"quit", WAY_LOCAL, local_quit, .traits = ALWAYS},
    {"ping", WAY_LOCAL, local_ping, .traits = TRAIT_SUBSCRIBED | TRAIT_RIDES, .right = RIGHT_PING,
     .note = "The proxy answers, even while nodes are down."},
    {"echo", WAY_LOCAL, local_echo, .traits = TRAIT_RIDES, .right = RIGHT_ECHO},
    {"time", WAY_LOCAL, local_time, .traits = TRAIT_RIDES, .right = RIGHT_TIME,
     .note = "The clock is the proxy's."},
    {"select", WAY_LOCAL, local_select, .right = RIGHT_SELECT, .note = "The only database is 0."},
    {"role", WAY_LOCAL, local_role, .right = RIGHT_ROLE, .note = "Always a primary with no replicas."},
    {"cluster|keyslot", WAY_LOCAL, local_keyslot, .right = RIGHT_CLUSTER_KEYSLOT},
    {"cluster|*", WAY_LOCAL, .run = local_no_cluster},
    {"clusterscan", WAY_LOCAL, .run = local_no_cluster},
    {"asking", WAY_LOCAL, .run = local_no_cluster},
    {"readonly", WAY_LOCAL, .run = local_no_cluster},
    {"readwrite", WAY_LOCAL, .run = local_no_cluster},
    {"client|id", WAY_LOCAL, clients_id, .right = RIGHT_CLIENT_ID},
    {"client|getname", WAY_LOCAL, clients_getname, .right = RIGHT_CLIENT_GETNAME},
    {"client|setname", WAY_LOCAL, clients_setname, .right = RIGHT_CLIENT_SETNAME,
     .note = "A name has at most 4,096 bytes."},
    {"client|setinfo", WAY_LOCAL, clients_setinfo, .note = "It works on every version, and needs no right.",
     .arity = 4},
    {"client|reply", WAY_LOCAL, clients_reply, .traits = TRAIT_NO_MULTI, .right = RIGHT_CLIENT_REPLY},
    {"client|no-evict", WAY_LOCAL, clients_no_evict, .right = RIGHT_CLIENT_NO_EVICT,
     .note = "The client is the last to go at total_buffer_memory."},
    {"client|info", WAY_LOCAL, roster_info, .right = RIGHT_CLIENT_INFO},
    {"client|list", WAY_LOCAL, roster_list, .traits = ALONE, .right = RIGHT_CLIENT_LIST, .note = OWN_CLIENTS},
    {"client|kill", WAY_LOCAL, roster_kill, .traits = ALONE, .right = RIGHT_CLIENT_KILL, .note = OWN_CLIENTS},
    {"client|unblock", WAY_LOCAL, roster_unblock, .traits = ALONE, .right = RIGHT_CLIENT_UNBLOCK,
     .note = OWN_CLIENTS},
    {"client|tracking", WAY_PRIVATE, tracking_set, .traits = ALONE | TRAIT_NO_MULTI,
     .right = RIGHT_CLIENT_TRACKING,
     .note = "RESP3 only, and no REDIRECT. A lost link or a change of topology invalidates everything."},
    {"client|caching", WAY_LOCAL, tracking_caching, .traits = TRAIT_NO_MULTI, .right = RIGHT_CLIENT_CACHING},
    {"client|trackinginfo", WAY_LOCAL, tracking_info, .right = RIGHT_CLIENT_TRACKINGINFO},
    {"client|getredir", WAY_LOCAL, tracking_getredir, .right = RIGHT_CLIENT_GETREDIR},
    {"client|pause", WAY_REFUSED, .note = "it would stop the proxy's own links too"},
    {"client|unpause", WAY_REFUSED, .note = ONE_NODE_ONLY},
    {"client|*", WAY_REFUSED, .note = "it would change a link that clients share"},

    /* Transactions */
    {"multi", WAY_LOCAL, transaction_multi, .traits = TRAIT_NOT_QUEUED, .right = RIGHT_MULTI},
    {"discard", WAY_LOCAL, transaction_discard, .traits = CONTROL},
    {"exec", WAY_PRIVATE, transaction_exec, .traits = CONTROL, .note = "Atomic on one slot."},
    {"watch", WAY_PRIVATE, watch_watch, .traits = CONTROL,
     .note =
         "EXEC also aborts if the slot moves, its node is lost, or the client changes its user or protocol."},
    {"unwatch", WAY_LOCAL, watch_unwatch, .traits = ALONE | TRAIT_RIDES, .right = RIGHT_UNWATCH},
    {"wait", WAY_PRIMARIES, wait_for_replicas, .traits = ALONE, .right = RIGHT_WAIT,
     .note = "The answer is the lowest count among the nodes that took the client's writes."},
    {"waitaof", WAY_REFUSED, .note = "a node answers it for one connection, and clients share theirs"},

    /* Scripts and functions */
    {"eval", WAY_SLOT, .traits = TRAIT_SCRIPT, .note = DECLARED},
    {"eval_ro", WAY_SLOT, .traits = TRAIT_SCRIPT, .note = DECLARED},
    {"evalsha", WAY_SLOT, .traits = TRAIT_SCRIPT_HASH,
     .note = "A node that lacks the script is sent EVAL, which needs that right."},
    {"evalsha_ro", WAY_SLOT, .traits = TRAIT_SCRIPT_HASH,
     .note = "A node that lacks the script is sent EVAL_RO, which needs that right."},
    {"fcall", WAY_SLOT, .traits = TRAIT_FUNCTION, .note = DECLARED},
    {"fcall_ro", WAY_SLOT, .traits = TRAIT_FUNCTION, .note = DECLARED},
    {"script|load", WAY_PRIMARIES, .merge = merge_script_load, .traits = ALONE | RAW},
    {"script|exists", WAY_PRIMARIES, .merge = merge_script_exists, .traits = ALONE},
    {"script|show", WAY_PRIMARIES, .merge = merge_script_show, .traits = ALONE},
    {"script|flush", WAY_NODES, .merge = merge_script_flush, .traits = CHANGE,
     .note = "Other proxies still know their clients' scripts."},
    {"script|kill", WAY_PRIMARIES, .merge = merge_kill, .traits = BUSY},
    {"script|debug", WAY_REFUSED, .note = BREAKS_LINK},
    {"function|load", WAY_PRIMARIES, .merge = merge_first, .traits = CHANGE | RAW},
    {"function|delete", WAY_PRIMARIES, .merge = merge_function_delete, .traits = CHANGE},
    {"function|flush", WAY_PRIMARIES, .merge = merge_first, .traits = CHANGE},
    {"function|restore", WAY_PRIMARIES, .merge = merge_first, .traits = CHANGE | RAW},
    {"function|list", WAY_PRIMARIES, .merge = merge_longest, .traits = ALONE | RAW},
    {"function|dump", WAY_PRIMARIES, .merge = merge_longest, .traits = ALONE},
    {"function|stats", WAY_PRIMARIES, .merge = merge_longest, .traits = BUSY},
    {"function|kill", WAY_PRIMARIES, .merge = merge_kill, .traits = BUSY},

    /* Pub/sub */
    {"subscribe", WAY_PRIVATE, pubsub_subscribe, .traits = SUBSCRIPTION},
    {"psubscribe", WAY_PRIVATE, pubsub_subscribe, .traits = SUBSCRIPTION},
    {"ssubscribe", WAY_PRIVATE, pubsub_subscribe, .traits = SUBSCRIPTION},
    {"unsubscribe", WAY_PRIVATE, pubsub_unsubscribe, .traits = SUBSCRIPTION},
    {"punsubscribe", WAY_PRIVATE, pubsub_unsubscribe, .traits = SUBSCRIPTION},
    {"sunsubscribe", WAY_PRIVATE, pubsub_unsubscribe, .traits = SUBSCRIPTION},
    {"publish", WAY_ANY, .traits = TRAIT_PUBLISHES | TRAIT_CHANGES | TRAIT_RIDES,
     .note = "Every subscriber gets the message, but the count is one node's."},
    {"spublish", WAY_SLOT, .note = "The count leaves out subscribers whose node has since become a replica."},
    {"pubsub|channels", WAY_NODES, .merge = merge_union, .traits = ALONE},
    {"pubsub|shardchannels", WAY_NODES, .merge = merge_union, .traits = ALONE},
    {"pubsub|numsub", WAY_NODES, .merge = merge_subscribers, .traits = ALONE},
    {"pubsub|shardnumsub", WAY_NODES, .merge = merge_subscribers, .traits = ALONE},
    {"pubsub|numpat", WAY_NODES, .merge = merge_most, .traits = ALONE,
     .note = "The answer is the highest of the nodes'."},

    /* The server */
    {"info", WAY_PRIMARIES, .merge = merge_info, .traits = ALONE | TRAIT_IMPATIENT,
     .note = "Figures are added up over the primaries. Any that did not answer in a second is named under "
             "Proxy."},
    {"config|get", WAY_PRIMARIES, .merge = merge_config, .traits = ALONE, .note = ONE_NODE},
    {"config|set", WAY_NODES, fanout_config_set, merge_first, SETTING,
     .note = "Each node gets the value, so maxmemory is per node. Addresses and ports are refused."},
    {"config|resetstat", WAY_NODES, .merge = merge_first, .traits = CHANGE},
    {"config|rewrite", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"slowlog|get", WAY_NODES, .merge = merge_slowlog, .traits = ALONE,
     .note = "Ids are each node's own, and the client is the proxy."},
    {"slowlog|len", WAY_NODES, .merge = merge_sum, .traits = ALONE},
    {"slowlog|reset", WAY_NODES, .merge = merge_first, .traits = CHANGE},
    {"commandlog|get", WAY_NODES, .merge = merge_slowlog, .traits = ALONE,
     .note = "Ids are each node's own, and the client is the proxy."},
    {"commandlog|len", WAY_NODES, .merge = merge_sum, .traits = ALONE},
    {"commandlog|reset", WAY_NODES, .merge = merge_first, .traits = CHANGE},
    {"hotkeys|*", WAY_REFUSED, .note = ONE_NODE_ONLY},
    {"memory|stats", WAY_PRIMARIES, .merge = merge_totals, .traits = ALONE,
     .note = "Integers are added up; ratios are one primary's."},
    {"memory|doctor", WAY_PRIMARIES, .merge = merge_joined, .traits = ALONE, .note = EACH_NODE},
    {"memory|malloc-stats", WAY_PRIMARIES, .merge = merge_joined, .traits = ALONE, .note = EACH_NODE},
    {"memory|purge", WAY_PRIMARIES, .merge = merge_first, .traits = ALONE},
    {"latency|doctor", WAY_PRIMARIES, .merge = merge_joined, .traits = ALONE, .note = EACH_NODE},
    {"latency|latest", WAY_PRIMARIES, .merge = merge_joined, .traits = ALONE, .note = EACH_NODE},
    {"latency|history", WAY_PRIMARIES, .merge = merge_joined, .traits = ALONE, .note = EACH_NODE},
    {"latency|reset", WAY_NODES, .merge = merge_sum, .traits = CHANGE},
    {"latency|*", WAY_REFUSED, .note = ONE_NODE_ONLY},
    {"module|list", WAY_PRIMARIES, .merge = merge_least, .traits = ALONE,
     .note = "The answer is the shortest of the primaries' lists."},
    {"module|*", WAY_REFUSED, .note = ONE_NODE_ONLY},
    {"save", WAY_PRIMARIES, .merge = merge_first, .traits = CHANGE,
     .note = "Each primary saves its own file."},
    {"bgsave", WAY_PRIMARIES, .merge = merge_first, .traits = CHANGE,
     .note = "Each primary saves its own file."},
    {"bgrewriteaof", WAY_PRIMARIES, .merge = merge_first, .traits = CHANGE},
    {"lastsave", WAY_PRIMARIES, .merge = merge_least, .traits = ALONE,
     .note = "The answer is the oldest of the primaries'."},
    {"acl|setuser", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"acl|deluser", WAY_NODES, .merge = merge_most, .traits = SETTING},
    {"acl|save", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"acl|load", WAY_NODES, .merge = merge_first, .traits = SETTING},
    {"acl|log", WAY_NODES, .merge = merge_joined, .traits = ALONE, .note = EACH_NODE},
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

    /* The proxy */
    {"proxy", WAY_LOCAL, .arity = -2},
    {"proxy|help", WAY_LOCAL, proxy_help, .arity = 2},
    {"proxy|commands", WAY_LOCAL, proxy_commands, .arity = 2},
    {"proxy|scan", WAY_LOCAL, scan_proxy, .traits = ALONE, .right = RIGHT_SCAN, .arity = -3},
    {"proxy|nodes", WAY_LOCAL, proxy_nodes, .right = RIGHT_CLUSTER_NODES, .arity = 2},
    {"proxy|stats", WAY_LOCAL, proxy_stats, .traits = ALONE, .right = RIGHT_INFO, .arity = 2},
    {"proxy|config", WAY_LOCAL, proxy_config, .right = RIGHT_CONFIG_GET, .arity = 2},
    {"proxy|reload", WAY_LOCAL, proxy_reload, .traits = ALONE, .right = RIGHT_CONFIG_SET, .arity = 2},

    /* Refused */
    {"shutdown", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"replicaof", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"slaveof", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"failover", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"migrate", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"restore-asking", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"trimslots", WAY_REFUSED, .note = BREAKS_CLUSTER},
    {"sync", WAY_REFUSED, .note = BREAKS_LINK},
    {"psync", WAY_REFUSED, .note = BREAKS_LINK},
    {"replconf", WAY_REFUSED, .note = BREAKS_LINK},
    {"monitor", WAY_REFUSED, .note = BREAKS_LINK},
    {"debug", WAY_REFUSED, .note = ONE_NODE_ONLY},
    {"pfselftest", WAY_REFUSED, .note = ONE_NODE_ONLY},
    {"move", WAY_REFUSED, .note = ONE_DATABASE},
    {"swapdb", WAY_REFUSED, .note = ONE_DATABASE},
};

const size_t builtin_count = COUNT_OF(builtins);

const char *way_name(enum way way)
{
    static const char *const names[] = {
        [WAY_UNSUPPORTED] = "unsupported", [WAY_SLOT] = "one slot", [WAY_SPLIT] = "split by slot",
        [WAY_PRIVATE] = "private link",    [WAY_ANY] = "any node",  [WAY_PRIMARIES] = "every primary",
        [WAY_NODES] = "every node",        [WAY_SCAN] = "scan",     [WAY_LOCAL] = "proxy",
        [WAY_REFUSED] = "refused",
    };
    return names[way];
}
