/* What a node says about itself, and what two such reports prove about the time between them. No I/O.
 *
 * Only a node's own word counts. So no conclusion depends on gossip, or on two nodes being read at once. */
#pragma once

#include "base/buffer.h"
#include "cluster/topology.h"

enum {
    REPORT_COMMANDS = 5
};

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
    uint64_t imports;    /* calls of RESTORE-ASKING */
    uint64_t migrations; /* calls of MIGRATE */
    uint64_t departures; /* a hash of all that can take keys elsewhere: MIGRATE, DUMP, a spell as a replica */
    bool departures_are_complete; /* the server has no other way, and its counters were never reset */
};

/* A node as a scan needs to know it. */
struct holder {
    struct endpoint endpoint;
    struct traces traces;
    uint64_t keys;
    unsigned slot_count;
    bool slot_ordered;
};

struct report {
    struct holder node;
    bool is_primary;
    bool hides_strays; /* it lists no key of a slot that it neither owns nor imports */
    struct slot_set owned, migrating, importing;
    struct topology *view; /* the whole cluster as the node sees it, or NULL */
};

/* Appends the REPORT_COMMANDS commands. */
void report_request(struct buffer *out);

/* In a large cluster, a node that has the slots that `expected` gives it is read without its view, which
 * would cost far more than the rest. `expected` may be NULL. Fails, owning nothing, on a malformed reply. */
bool report_parse(struct bytes replies, const struct endpoint *asked, const struct topology *expected,
                  struct report *out);

/* Frees the view, and leaves the rest valid. */
void report_drop_view(struct report *report);

/* Given that a node held a slot in `role` at `before` and still holds it at `after`: whether a key that it
 * has at `after` cannot have been elsewhere in between. A target may also have gained keys. */
bool traces_are_steady(const struct traces *before, const struct traces *after, enum role role);

/* Equal for two traces only if they are steady. Part of the cursor's stored format. */
uint64_t traces_hash(const struct traces *traces, enum role role, uint64_t seed);
