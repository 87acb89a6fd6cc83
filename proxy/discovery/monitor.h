/* Keeps the topology and the command table up to date: reads them on a timer and on request, from known nodes
 * or else the seeds. It runs on one thread, with links of its own, so a worker's backlog never delays it. */
#pragma once

#include "discovery/lockout.h"
#include "discovery/open_access.h"
#include "discovery/seeds.h"
#include "discovery/table_reader.h"

enum {
    MONITOR_TROUBLE_SIZE = 384
};

/* What is known of the cluster after a read. */
struct cluster_facts {
    struct topology *topology;          /* NULL until a read has succeeded */
    struct catalog *catalog;            /* not NULL once the topology is not */
    int64_t read_us;                    /* when the read began */
    bool open_access;                   /* the nodes serve clients that have not signed in */
    struct slot_set guarded;            /* slots whose owners do not */
    bool is_locked_out;                 /* the nodes refuse the proxy's own user */
    struct slot_set unsure;             /* slots whose owners may do so */
    char server[16], version[32];       /* as HELLO names them; the lowest version of this read */
    char trouble[MONITOR_TROUBLE_SIZE]; /* why the read failed; empty if it did not */
};

struct monitor;

/* Runs on the monitor's thread, and is lent the facts. */
typedef void monitor_listener(struct monitor *monitor, const struct cluster_facts *facts);

struct monitor {
    struct router router;
    struct lane lane;
    struct flow flow;
    struct access_probe probe;
    struct table_reader tables;
    struct seeds seeds;
    struct lockout lockout;
    monitor_listener *read_finished;
    struct cluster_facts facts;
    struct timer timer;

    bool reading, urgent, wanted;               /* the last two are for the next read */
    bool answered, asked_seeds, wants_password; /* in this read */
    bool was_wanted;                            /* this read was asked for */
    bool has_diagnosis;                         /* in this read, a node has said what the trouble is */
    bool logged_diagnosis;                      /* since a read last succeeded */
    bool from_majority;                         /* the last view that was accepted */
    bool needs_witness; /* the only owner of slots disputes its IP address, which its replicas can settle */
    int64_t started_us, next_us;
    int64_t accepted_us;       /* the last view that was not behind */
    int64_t known_answered_us; /* the last answer of a known node */
    size_t rotation;
    unsigned failures; /* reads in a row that nobody answered */
    uint64_t reads;
};

void monitor_start(struct monitor *monitor, struct loop *loop, const struct config *config, SSL_CTX *tls,
                   const struct catalog_rules *rules, monitor_listener *read_finished);

/* Drain the loop afterwards, and destroy it once no request is left. */
void monitor_stop(struct monitor *monitor);
void monitor_destroy(struct monitor *monitor);

/* Asks for a read that begins after now. An urgent one has a client waiting. */
void monitor_ask(struct monitor *monitor, bool urgent);
