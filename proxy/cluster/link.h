/* A pipelined connection to one node; cluster/replies matches what arrives on it to its calls.
 * No call is written until the handshake has shown that the right node answers and the user is signed in. */
#pragma once

#include "cluster/discard.h"
#include "cluster/lane.h"
#include "net/stream.h"
#include "resp/reply.h"

enum link_state {
    LINK_DIALING,
    LINK_HANDSHAKE,
    LINK_READY,
    LINK_CLOSED
};

/* The search for the first call's fence. */
struct fencing {
    size_t searched, backstop_searched;
    struct call *backstop; /* a placeholder further back, whose fence cannot be refused; or NULL */
    bool seems_refused;    /* the call's replies are within their limit, and an error follows them */
    bool given_up;         /* over its reply's size, so what comes before its fence is not kept */
    bool is_framed;        /* then, whether all that was dropped was well framed */
    struct discard rest;   /* and if so, what is left of its replies */
};

struct link {
    struct stream stream;
    struct router *router;
    struct lane *lane;
    struct node *node;
    enum link_state state;
    enum link_use use;
    struct list calls;
    uint64_t queued;        /* bytes handed to the stream, ever */
    int64_t quiet_since_us; /* when it last heard from the node, or began to wait for it */
    int64_t heard_us;       /* when it last received anything; 0 until it has */
    size_t gathered_bytes;  /* the first call's replies so far */
    uint32_t gathered_replies;
    bool holds_calls;       /* an AUTH waits for earlier calls, and all after it wait too */
    struct discard discard; /* what is left of a reply that is over a limit */
    struct fencing fencing;

    uint64_t process;                     /* a hash of the node's run_id; 0 if the node would not say */
    uint64_t serial;                      /* random */
    int64_t client_id;                    /* a borrowed link's id on the node; 0 likewise */
    unsigned unsent_steps, awaited_steps; /* of its handshake */
    bool was_ready;                       /* it is ready, or once was */
    bool may_echo;
    bool spent;   /* it is not to be lent again */
    bool hung_up; /* its node has been told that nothing more will come */
    bool counts_as_private;
    struct link_account *account; /* of the client that holds it, or NULL */
    bool found_busy;              /* its node could not say who it is, so it is replaced when idle */
    bool found_locked;            /* the proxy's own user was not allowed to ask who answers */
    bool is_vouched_for;          /* though it is locked: see cluster/reach.h */
    bool awaits_messages;         /* it is for a subscriber to hear all that is published */
    bool is_stranded;             /* its address takes no new link, and the node has another */
    struct slice busy;            /* if set, new calls get this error until the node next speaks */

    struct link_listener listener;
    struct race *race;
    struct refresh_waiter lock_check; /* of a handshake that waits to hear whether the proxy is locked out */
    struct slice refusal;             /* if set, its handshake has ended in this error */
    struct list in_router, in_spares;
    struct task release;
    struct reply_framer framer;

    struct address address; /* where it has connected, or is trying first */
    char id[NODE_ID_SIZE];  /* of the node that answers; empty unless it has said, and is the right one */
    unsigned moves;         /* its node's, when it was opened or last found alive */
};

static inline struct link *link_open_after(const struct router *router, const struct list *item)
{
    for (item = item->next; item != &router->links; item = item->next)
        if (CONTAINER_OF(item, struct link, in_router)->state != LINK_CLOSED)
            return CONTAINER_OF(item, struct link, in_router);
    return NULL;
}

/* The body may close any link, since a closed one keeps its place in the list until the turn ends. */
#define links_each(link, router)                                                \
    for (struct link *link = link_open_after(router, &(router)->links); (link); \
         (link) = link_open_after(router, &(link)->in_router))

static inline struct call *link_first_call(const struct link *link)
{
    return list_is_empty(&link->calls) ? NULL : CONTAINER_OF(link->calls.next, struct call, in_link);
}

/* The BUSY error of a node that holds up one of the links, or nothing. */
struct bytes links_busy_error(const struct router *router);

/* For the lane. */
struct link *link_open(struct lane *lane, struct node *node, enum link_use use);

/* The call's fate is reported through flow_answered or cluster/retry, never from within this call. */
void link_send(struct link *link, struct call *call);

/* Has the node of a ready, shared link say something, unless it owes a reply already. */
void link_rouse(struct link *link);

/* Takes a call off its link. If its bytes are on their way, a placeholder stays to swallow the reply;
 * a borrowed link is closed instead. */
void link_withdraw(struct call *call);

/* Interrupts its calls and tells its listener. The memory lasts until the end of the turn. */
void link_close(struct link *link, const char *cause);

/* Closes it, and holds the cause against its node. */
void link_fail(struct link *link, const char *cause);

/* Closes it without telling its listener. */
void link_dismiss(struct link *link);

/* Closes the sending half of a borrowed link, which makes its node answer what it can and then close it. */
void link_hang_up(struct link *link);

/* Ends a handshake that waits for a read of the topology, if it need wait no longer. */
void link_review_doubt(struct link *link);

/* For cluster/replies. */
void link_take_handshake(struct link *link, struct bytes reply);
void link_write_held(struct link *link);
struct call *link_send_backstop(struct link *link);

/* Tells apart the processes behind links; 0 for NULL. A node may not have named its process, as when it was
 * busy. One link still reaches only one. */
static inline uint64_t link_process(const struct link *link)
{
    if (!link)
        return 0;
    return link->process != 0 ? link->process : link->serial;
}
