/* Commands about a client's own connection. */
#include "commands/connection/auth.h"
#include "commands/connection/client_list.h"
#include "commands/connection/client_settings.h"
#include "commands/connection/database.h"
#include "commands/connection/local.h"
#include "commands/connection/tracking.h"
#include "session/family.h"

enum {
    SIGN_IN = TRAIT_ALONE | TRAIT_SIGNED_OUT | TRAIT_NO_MULTI,
    ALWAYS = TRAIT_ALONE | TRAIT_SIGNED_OUT | TRAIT_SUBSCRIBED | TRAIT_NOT_QUEUED,
};

#define OWN_CLIENTS "It concerns this proxy's clients."

static const struct builtin rows[] = {
    {"auth", WAY_LOCAL, auth_auth, .traits = SIGN_IN},
    {"hello", WAY_LOCAL, auth_hello, .traits = SIGN_IN, .note = "It lists no modules; MODULE LIST does."},
    {"reset", WAY_LOCAL, auth_reset, .traits = ALWAYS},
    {"quit", WAY_LOCAL, local_quit, .traits = ALWAYS},
    {"ping", WAY_LOCAL, local_ping, .traits = TRAIT_SUBSCRIBED | TRAIT_RIDES,
     .right = RIGHT("PING", .kind = PROBE_LIVENESS), .note = "The proxy answers, even while nodes are down."},
    {"echo", WAY_LOCAL, local_echo, .traits = TRAIT_RIDES, .right = RIGHT("ECHO x")},
    {"time", WAY_LOCAL, local_time, .traits = TRAIT_RIDES, .right = RIGHT("TIME"),
     .note = "The clock is the proxy's."},
    {"select", WAY_LOCAL, database_select, .traits = TRAIT_ALONE,
     .note = "Other databases than 0 need Valkey 9."},
    {"role", WAY_LOCAL, local_role, .right = RIGHT("ROLE"), .note = "Always a primary with no replicas."},
    {"cluster|keyslot", WAY_LOCAL, local_keyslot, .right = RIGHT("CLUSTER KEYSLOT x")},
    {"cluster|*", WAY_LOCAL, .run = local_no_cluster},
    {"clusterscan", WAY_LOCAL, .run = local_no_cluster},
    {"asking", WAY_LOCAL, .run = local_no_cluster},
    {"readonly", WAY_LOCAL, .run = local_no_cluster},
    {"readwrite", WAY_LOCAL, .run = local_no_cluster},
    {"client|id", WAY_LOCAL, client_settings_id, .right = RIGHT("CLIENT ID")},
    {"client|getname", WAY_LOCAL, client_settings_getname, .right = RIGHT("CLIENT GETNAME")},
    {"client|setname", WAY_LOCAL, client_settings_setname, .right = RIGHT("CLIENT SETNAME respan"),
     .note = "A name has at most 4,096 bytes."},
    {"client|setinfo", WAY_LOCAL, client_settings_setinfo,
     .note = "It works on every version, and needs no right.", .arity = 4},
    {"client|reply", WAY_LOCAL, client_settings_reply, .traits = TRAIT_NO_MULTI,
     .right = RIGHT("CLIENT REPLY ON")},
    {"client|no-evict", WAY_LOCAL, client_settings_no_evict, .right = ADMIN_RIGHT("CLIENT NO-EVICT OFF"),
     .note = "The client is the last to go at total_buffer_memory."},
    {"client|no-touch", WAY_LOCAL, client_settings_no_touch, .traits = TRAIT_ALONE,
     .right = RIGHT("CLIENT NO-TOUCH OFF")},
    {"client|info", WAY_LOCAL, client_list_show_own, .right = RIGHT("CLIENT INFO")},
    {"client|list", WAY_LOCAL, client_list_show, .traits = TRAIT_ALONE,
     .right = ADMIN_RIGHT("CLIENT LIST TYPE master"), .note = OWN_CLIENTS},
    {"client|kill", WAY_LOCAL, client_list_kill, .traits = TRAIT_ALONE,
     .right = ADMIN_RIGHT("CLIENT KILL ID 9223372036854775807"), .note = OWN_CLIENTS},
    {"client|unblock", WAY_LOCAL, client_list_unblock, .traits = TRAIT_ALONE,
     .right = ADMIN_RIGHT("CLIENT UNBLOCK 0"), .note = OWN_CLIENTS},
    {"client|tracking", WAY_PRIVATE, tracking_set, .traits = TRAIT_ALONE | TRAIT_NO_MULTI,
     .right = RIGHT("CLIENT TRACKING OFF"),
     .note = "RESP3 only, and no REDIRECT. A lost link or a change of topology invalidates everything."},
    {"client|caching", WAY_LOCAL, tracking_caching, .traits = TRAIT_NO_MULTI,
     .right = RIGHT("CLIENT CACHING x")},
    {"client|trackinginfo", WAY_LOCAL, tracking_info, .right = RIGHT("CLIENT TRACKINGINFO")},
    {"client|getredir", WAY_LOCAL, tracking_getredir, .right = RIGHT("CLIENT GETREDIR")},
    {"client|pause", WAY_REFUSED, .note = "it would stop the proxy's own links too"},
    {"client|unpause", WAY_REFUSED, .note = NOTE_ONE_NODE_ONLY},
    {"client|*", WAY_REFUSED, .note = "it would change a link that clients share"},
};

static struct feature *const features[] = {&tracking_feature};

const struct family connection_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
