/* Keeps the topology up to date: reads it on a timer and on request, from known nodes or else the seeds.
 * It runs on one thread, with links of its own, so a worker's backlog never delays it. */
#pragma once

#include "cluster/flow.h"
#include "cluster/lane.h"

enum {
    MONITOR_TROUBLE_SIZE = 256
};

/* What is known of the cluster after a read. */
struct cluster_facts {
    struct topology *topology;          /* NULL until a read has succeeded */
    int64_t read_us;                    /* when the read began */
    bool open_access;                   /* the nodes serve clients that have not signed in */
    char server[16], version[32];       /* as HELLO names them; the lowest version of this read */
    char trouble[MONITOR_TROUBLE_SIZE]; /* why the read failed; empty if it did not */
};

struct monitor;

/* Both run on the monitor's thread, and are lent their argument. */
struct monitor_listener {
    void (*read_finished)(struct monitor *monitor, const struct cluster_facts *facts);
    /* The nodes' reply to COMMAND: before the first topology, and whenever a node knows more commands. */
    bool (*commands_found)(struct monitor *monitor, struct bytes reply);
};

struct monitor {
    struct router router;
    struct lane lane;
    struct flow flow;
    const struct monitor_listener *listener;
    struct cluster_facts facts;
    struct timer timer;

    bool reading, urgent, wanted;               /* the last two are for the next read */
    bool answered, asked_seeds, wants_password; /* in this read */
    bool from_majority;                         /* the last view that was accepted */
    int64_t started_us, next_us;
    int64_t accepted_us;       /* the last view that was not behind */
    int64_t known_answered_us; /* the last answer of a known node */
    size_t rotation;
    unsigned failures; /* reads in a row that nobody answered */
    int64_t command_count;
    const struct node *fetching; /* last asked for its commands; only compared, as it may be gone */
    uint64_t reads;
};

void monitor_start(struct monitor *monitor, struct loop *loop, const struct config *config, SSL_CTX *tls,
                   const struct monitor_listener *listener);

/* Drain the loop afterwards, then destroy it. */
void monitor_stop(struct monitor *monitor);
void monitor_destroy(struct monitor *monitor);

/* Asks for a read that begins after now. An urgent one has a client waiting. */
void monitor_ask(struct monitor *monitor, bool urgent);
