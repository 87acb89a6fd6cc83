/* One exchange with a node: bytes to send, and the replies that they are owed.
 * A flow owns each call from flow_send until its `done` returns or it is cancelled. */
#pragma once

#include "base/block.h"
#include "base/list.h"
#include "cluster/fence.h"

struct call;

enum route {
    ROUTE_SLOT,  /* the owner of `slot`, following redirects */
    ROUTE_ANY,   /* any primary that is well */
    ROUTE_HOME,  /* the node where published messages meet their subscribers */
    ROUTE_SHARD, /* `node`; if that cannot be reached, whoever owns `slot` by then */
    ROUTE_NODE,  /* `node`, tried once */
    ROUTE_LINK,  /* `link`, tried once */
};

enum call_flag {
    CALL_WRITES = 1 << 0,     /* never sent again once a node may have it */
    CALL_FRAGILE = 1 << 1,    /* may be turned back while a later call on its slot runs: see flow_admits */
    CALL_PRIVATE = 1 << 2,    /* borrows a link of its own */
    CALL_KEEPS_LINK = 1 << 3, /* with PRIVATE: after a reply, `done` must see to the link */
    CALL_BLOCKS = 1 << 4,  /* with PRIVATE: on a link it has no deadline but `give_up_us`, if that is set */
    CALL_REPLICA = 1 << 5, /* a replica may answer */
    CALL_HEDGED = 1 << 6,  /* with ROUTE_ANY: moves on from a node that is slow */
    CALL_BRIEF = 1 << 7,   /* its deadline is short, so missing it says little about the calls behind it */
    CALL_SCRIPT = 1 << 8,  /* it may keep its node busy */

    /* The three exceptions to "one command, one reply": see cluster/replies.h. */
    CALL_AUTH = 1 << 9,
    CALL_FENCED = 1 << 10,
    CALL_SUBSCRIBES = 1 << 11,

    /* Set by the flow. */
    CALL_ASKING = 1 << 12,
    CALL_OVERTAKEN = 1 << 13, /* a later call that conflicts with it has run */
    CALL_RETRIED = 1 << 14,
    CALL_ASTRAY = 1 << 15, /* it stays parked until the topology changes */

    CALL_HELD = 1 << 16, /* it stays parked until its caller clears this, or it is `finished` */

    /* Until its deadline it waits for a private link, and for a node that refuses writes for the time being.
     */
    CALL_INSISTS = 1 << 17,
};

/* A node closes a connection over an argument above its proto-max-bulk-len, or over unread input above its
 * client-query-buffer-limit. Each is at least 1 MiB, and a node reads 16 KiB at a time. So a larger payload
 * than this gets a private link, whatever its flags. */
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
    uint32_t flags;
    uint16_t slot;
    uint8_t route;

    /* Kept by the flow and the link. */
    uint8_t attempts;
    bool parked;
    bool finished;       /* parked with its final failure */
    uint8_t outcome;     /* of that failure */
    uint16_t topologies; /* the router's count, when it went astray */
    struct flow *flow;   /* NULL in a placeholder, which holds the place of a call that nobody waits for */
    struct list in_flow;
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
        .route = (uint8_t)route,
    };
    return call;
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
