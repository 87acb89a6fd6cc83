/* A row: what the proxy adds to the nodes' own description of a command. The families have the rows. */
#pragma once

#include "base/block.h"
#include "base/buffer.h"

struct call;
struct command;
struct gather;
struct request;
struct session;

/* A command's words, and the same on the wire. Lent for the length of the call that gets them. */
struct args {
    const struct bytes *words;
    size_t count;
    struct slice wire;
};

/* Sees to it that the request is answered, now or later. */
typedef void handler(struct request *request, const struct args *args);

/* Appends the one reply that the replies of several calls make; or nothing, if it has begun another round. */
typedef void merger(struct request *request, struct gather *gather, struct buffer *out);

/* Runs just before a command goes to a node as it is. `call` is NULL if it goes inside a transaction. */
typedef void preparer(struct session *session, const struct command *command, const struct args *args,
                      struct call *call);

enum probe_kind {
    PROBE_COMMAND,  /* any reply but a refusal grants the right */
    PROBE_ANY_KEYS, /* so does a refusal of its keys, or of database 0 */
    PROBE_LIVENESS, /* while no node answers, their last word holds */
    PROBE_DRY_RUN,  /* it has no harmless form, and takes a session/dry_run */
};

/* The right to a command that no node sees as the client sent it. A node checks rights before it reads
 * arguments, so it is asked with a form of the command that has no effect. */
struct right {
    const char *probe;     /* words; two spaces stand around an empty one */
    const char *closing;   /* a second command, which undoes the first; or NULL */
    const char *cheapest;  /* for PROBE_DRY_RUN, words to use where the command may really run; or NULL */
    const char *objection; /* with `each_time`, the start of the only ERR that grants the right; or NULL */
    enum probe_kind kind;
    bool each_time; /* else a yes is kept for a second */
};

#define RIGHT(...) (&(const struct right){.probe = __VA_ARGS__})
#define ADMIN_RIGHT(...) RIGHT(__VA_ARGS__, .each_time = true)

enum way {
    WAY_UNSUPPORTED, /* nobody has decided, so it is not sent anywhere */
    WAY_SLOT,
    WAY_SPLIT,
    WAY_PRIVATE,
    WAY_ANY,
    WAY_PRIMARIES,
    WAY_NODES,
    WAY_SCAN,
    WAY_LOCAL,
    WAY_REFUSED,
};

enum trait {
    TRAIT_ALONE = 1 << 0,        /* waits for the client's earlier commands, and holds its later ones;
                                    with WAY_SPLIT, only when the keys cross slots */
    TRAIT_SIGNED_OUT = 1 << 1,   /* needs no sign-in */
    TRAIT_SUBSCRIBED = 1 << 2,   /* allowed to a RESP2 subscriber */
    TRAIT_NOT_QUEUED = 1 << 3,   /* runs at once inside MULTI */
    TRAIT_NO_MULTI = 1 << 4,     /* refused inside MULTI */
    TRAIT_RIDES = 1 << 5,        /* has no keys, but any node may run it inside a transaction */
    TRAIT_SEES_DATA = 1 << 6,    /* no node's transaction can hold it, yet its place in one matters */
    TRAIT_SCRIPT = 1 << 7,       /* its first argument is a script */
    TRAIT_SCRIPT_HASH = 1 << 8,  /* its first argument is a script's hash */
    TRAIT_FRESH = 1 << 9,        /* reads the topology first, so that it misses no node */
    TRAIT_PUBLISHES = 1 << 10,   /* goes to the home node */
    TRAIT_WHEN_BUSY = 1 << 11,   /* must get past a script that holds up the shared link */
    TRAIT_CHANGES = 1 << 12,     /* has no keys, and changes a node */
    TRAIT_MISSES_NONE = 1 << 13, /* a failed replica makes it fail */
    TRAIT_IMPATIENT = 1 << 14,   /* does without a node that takes more than a second */
    TRAIT_FUNCTION = 1 << 15,    /* its first argument is a function's name */
    TRAIT_RAW_ERRORS = 1 << 16,  /* it runs no script, yet a node may leave line ends in its errors */

    TRAITS_NAMED_CODE = TRAIT_SCRIPT_HASH | TRAIT_FUNCTION, /* it names code that a node may lack */
    TRAITS_CODE = TRAIT_SCRIPT | TRAITS_NAMED_CODE,
    TRAITS_FENCED = TRAITS_CODE | TRAIT_RAW_ERRORS,

    /* What rows of several families have. */
    TRAITS_DATA = TRAIT_ALONE | TRAIT_SEES_DATA,
    TRAITS_CHANGE = TRAIT_ALONE | TRAIT_CHANGES | TRAIT_FRESH,
};

struct builtin {
    const char *name; /* "get", "client|list", or "client|*" for the subcommands that have no row */
    enum way way;
    handler *run;  /* for WAY_SPLIT, only when the keys cross slots; NULL if the way says it all */
    merger *merge; /* for WAY_PRIMARIES and WAY_NODES */
    unsigned traits;
    const struct right *right; /* what a node must have allowed before `run`; or NULL */
    preparer *prepare;
    const char *note; /* how it differs from one server; for WAY_REFUSED, the reason */
    int arity;        /* if not 0, the command exists whether or not the nodes know it */
};

#define NOTE_ONE_NODE_ONLY "it concerns one node; send it there"
#define NOTE_BREAKS_LINK "it would take over a link that clients share; send it to a node"

const char *way_name(enum way way);
