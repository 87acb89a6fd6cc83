/* What a node says about itself, and what two such reports prove about the time between them. No I/O.
 *
 * Only a node's own word counts. So no conclusion depends on gossip, or on two nodes being read at once. */
#pragma once

#include "base/buffer.h"
#include "cluster/topology.h"

/* How a node holds a slot's keys. */
enum role {
    ROLE_OWNER,  /* all of them */
    ROLE_SOURCE, /* those that it has not yet migrated */
    ROLE_TARGET  /* those that it has imported so far */
};

/* What changes when keys come or go. */
struct traces {
    uint64_t process; /* a hash of run_id; the order of a table dies with its process */
    uint64_t epoch;
    unsigned slots;      /* that it claims */
    uint64_t imports;    /* calls of RESTORE-ASKING */
    uint64_t migrations; /* calls of MIGRATE */
    uint64_t transfers;  /* calls of CLUSTER SYNCSLOTS, which both ends of an atomic migration get */

    /* These three are hashes, which a CONFIG RESETSTAT changes too, or at least its first. */
    uint64_t departures; /* of MIGRATE, DUMP and a spell as a replica, which can all take keys elsewhere */
    uint64_t migrated;   /* the same without DUMP, since backups send that all the time */
    uint64_t markings;   /* of the commands that change marks and slots */
    bool was_reset;
};

enum {
    COUNTED_DATABASES = 16
};

/* How many keys a node has in the first databases that have any. They only weigh nodes and size steps. */
struct key_counts {
    struct {
        int32_t database;
        uint32_t keys;
    } of[COUNTED_DATABASES];
};

/* A node as a scan needs to know it. */
struct holder {
    struct endpoint endpoint;
    struct traces traces;
    struct key_counts keys;
    uint64_t clock_s; /* its own, when it was read */
    unsigned slot_count;
    bool slot_ordered;
};

struct report {
    struct holder node;
    bool is_primary, is_valkey;
    bool layout_is_settled; /* asking again would not change `slot_ordered` */
    bool hides_strays;      /* it lists no key of a slot that it neither owns nor imports */
    struct slot_set owned, migrating, importing;
    struct topology *view; /* the whole cluster as the node sees it, or NULL */
};

/* Each asks for more than the one before. */
enum report_depth {
    DEPTH_COUNTERS, /* enough to tell that the earlier report still holds */
    DEPTH_SLOTS,
    DEPTH_LAYOUT /* enough for a process that is new */
};

struct report_question {
    enum report_depth depth;
    const struct endpoint *node;
    const struct report *earlier; /* or NULL */

    /* Or NULL. In a large cluster, a node that has the slots that this gives it is read without its view,
     * which would cost far more than the rest. */
    const struct topology *expected;
};

enum report_status {
    REPORT_MALFORMED,
    REPORT_TOO_SHALLOW,
    REPORT_WHOLE /* only then does the report own anything */
};

/* Appends the commands, and returns how many they are. */
size_t report_request(enum report_depth depth, struct buffer *out);

enum report_status report_parse(struct bytes replies, const struct report_question *question,
                                struct report *out);

/* For replies that make no report: the right that the node denies, as ACL SETUSER spells it, or NULL. */
const char *report_missing_right(struct bytes replies, enum report_depth depth);

/* Frees the view, and leaves the rest valid. */
void report_drop_view(struct report *report);

/* 0 also for a database that was not counted. */
uint64_t holder_keys(const struct holder *holder, int32_t database);

/* Whether a cursor of the one means the same to the other. */
static inline bool holder_has_same_table(const struct holder *a, const struct holder *b)
{
    return a->traces.process == b->traces.process && a->slot_ordered == b->slot_ordered;
}

/* Given that a node held a slot in `role` at `before` and still holds it at `after`: whether a key that it
 * has at `after` cannot have been elsewhere in between. A target may also have gained keys. */
bool holder_is_steady(const struct holder *before, const struct holder *after, enum role role);

bool traces_are_equal(const struct traces *a, const struct traces *b);

/* Equal for two traces only if they are steady. Part of the cursor's stored format. */
uint64_t traces_hash(const struct traces *traces, enum role role, uint64_t seed);
