/* One exchange with a node: bytes to send, and the replies that they are owed.
 * A flow owns each call from flow_send until its `done` returns or it is cancelled. */
#pragma once

#include "base/block.h"
#include "base/list.h"
#include "cluster/fence.h"

struct call;

enum route {
    ROUTE_SLOT,  /* the owner of `slot`, following redirects */
    ROUTE_ANY,   /* any primary: if hedged one that is well, and otherwise the one that its flow keeps to */
    ROUTE_HOME,  /* the node where published messages meet their subscribers */
    ROUTE_SHARD, /* `node`; if that cannot be reached, whoever owns `slot` by then */
    ROUTE_NODE,  /* `node`, tried once, unless a password from a file is being replaced */
    ROUTE_LINK,  /* `link`, tried once */
};

enum link_use {
    LINK_SHARED,
    LINK_REPLICA, /* shared, and to a replica; a call that finds none goes to the primary */
    LINK_PRIVATE, /* borrowed by one caller */
};

/* How its replies are told from the next call's: see cluster/replies.h. */
enum framing {
    FRAMING_COUNTED,
    FRAMING_AUTH,
    FRAMING_FENCED,
    FRAMING_PUSHED,
};

/* How it bears a node that is slow, or that puts it off. */
enum patience {
    PATIENCE_USUAL,     /* waits for its answer until its deadline */
    PATIENCE_HEDGED,    /* with ROUTE_ANY: moves on from a node that is slow */
    PATIENCE_BRIEF,     /* hedged, with a deadline so short that missing it says little about other calls */
    PATIENCE_BLOCKING,  /* with LINK_PRIVATE: on a link it has no deadline but `give_up_us`, if that is set */
    PATIENCE_INSISTENT, /* also waits for a private link, and for a node that refuses writes for now */
};

/* A call that does not get its answer leaves its link and is parked, in one of the last four states.
 * cluster/retry chooses which. At its deadline a parked call fails, whatever it is waiting for.
 *
 *     flow_send --> ON_LINK --> `done`, with the replies
 *                    ^   |
 *                    |   +----> FAILED --> `done`, with its `failure`
 *                    |   v        ^
 *           WAITING, ASTRAY, HELD +
 */
enum call_state {
    CALL_ON_LINK,
    CALL_WAITING, /* for its pause to end, and for its turn: see cluster/order.h */
    CALL_ASTRAY,  /* for those, and for a new topology */
    CALL_HELD,    /* for flow_release */
    CALL_FAILED,  /* only to be reported */
};

/* A node closes a connection over an argument above its proto-max-bulk-len, or over unread input above its
 * client-query-buffer-limit. Each is at least 1 MiB, and a node reads 16 KiB at a time. So a larger payload
 * than this gets a private link, whatever it asked for. */
static inline bool size_is_huge(size_t size)
{
    return size > (1 << 20) - (32 << 10);
}

/* A node counts eight bytes for each word of a transaction, which on the wire may take six. */
static inline bool size_may_count_as_huge(size_t size)
{
    return size_is_huge(size + size / 2);
}

enum outcome {
    OUTCOME_REPLY,   /* a node answered, perhaps with an error */
    OUTCOME_NOT_RUN, /* it had no effect */
    OUTCOME_UNKNOWN, /* a write that may have been applied, or a call whose reply was of no use */
};

/* Lent for the length of the callback. */
struct answer {
    enum outcome outcome;
    struct slice reply; /* all of the call's replies in a row; for other outcomes, one error for a client */
    struct link *link;  /* the link that answered; NULL for other outcomes */
};

/* What a caller makes of a node's error. The last two say that nothing ran. */
enum remedy {
    REMEDY_NONE,
    REMEDY_MADE,    /* the new payload will not meet it */
    REMEDY_PENDING, /* the call is to be held */
};

typedef void call_done(struct call *call, const struct answer *answer);

struct call {
    /* Set by the caller. */
    struct slice payload;
    call_done *done;
    void *context;
    struct lane *lane;
    struct node *node;
    struct link *link; /* afterwards: where it is now, or NULL while it is parked */
    /* Optional. Sees each error, and may replace the payload. */
    enum remedy (*amend)(struct call *call, struct bytes error);
    uint64_t signature;  /* fragile calls with the same one, not 0, are turned back alike */
    int64_t deadline_us; /* 0 for the configured timeout */
    int64_t give_up_us;
    uint32_t index;   /* the caller's own */
    uint32_t replies; /* how many the payload is owed */
    uint16_t slot;
    enum route route : 8;
    enum link_use use : 8;
    enum framing framing : 8;
    enum patience patience : 8;
    bool writes;      /* so it is never sent again once a node may have it */
    bool runs_once;   /* likewise, though it changes no key */
    bool pops;        /* so its reply must arrive even if it is over its client's limits */
    bool is_fragile;  /* a node may turn it back and run the next: see cluster/order.h */
    bool runs_script; /* so it may keep its node busy */
    bool keeps_link;  /* with LINK_PRIVATE: after a reply, `done` must see to the link */
    bool spends_link; /* on a borrowed link: it leaves state there, so the link is not lent again */
    bool is_asking;   /* ASKING goes before it; redirects set this too */
    bool wants_guard; /* with ROUTE_ANY: to a node whose default user has a password, if one is well */
    bool is_last_try; /* may be set at any time while it is on a link */

    /* Kept by the flow and the link. */
    enum call_state state : 8;
    enum outcome outcome : 8; /* should it fail now */
    bool was_parked;
    uint8_t attempts;
    uint16_t topologies; /* the router's count, when it was last parked */
    struct flow *flow;   /* NULL in a placeholder, which holds the place of a call that nobody waits for */
    struct list in_order;
    struct list in_link;      /* while it is parked, in one of its flow's lists instead */
    struct call_queue *queue; /* see cluster/order.h */
    struct list in_queue;
    struct fence fence;
    struct slice failure; /* why the last attempt failed */
    uint64_t end_offset;  /* where its bytes end in the link's output; 0 until they are queued */
    int64_t sent_us, retry_us;
};

/* A call that is owed one reply. It keeps its own hold on `payload`. */
static inline struct call *call_new(struct lane *lane, enum route route, struct slice payload,
                                    call_done *done, void *context)
{
    struct call *call = pool_take(sizeof *call);
    *call = (struct call){
        .payload = slice_keep(payload),
        .done = done,
        .context = context,
        .lane = lane,
        .replies = 1,
        .route = route,
    };
    return call;
}

static inline bool call_is_parked(const struct call *call)
{
    return call->state != CALL_ON_LINK;
}

static inline bool call_is_hedged(const struct call *call)
{
    return call->patience == PATIENCE_HEDGED || call->patience == PATIENCE_BRIEF;
}

static inline void call_free(struct call *call)
{
    block_release(call->payload.block);
    block_release(call->failure.block);
    pool_give(call, sizeof *call);
}

static inline void call_replace_payload(struct call *call, struct bytes payload)
{
    struct slice kept = slice_keep(slice_lend(payload));
    block_release(call->payload.block);
    call->payload = kept;
}
