/* Lists small slots of a flat node by the slot commands, many in a round trip, and without walking its table.
 *
 * Those commands run as the proxy's own user, know no pattern and list expired keys too. So the node is first
 * asked whether the client may SCAN, the pattern is applied here, and TYPE tells which keys
 * are really there. */
#pragma once

#include "scan/engine.h"

enum {
    LISTING_MAX_SLOTS = 1024
};

struct listing_order {
    const struct slot_run *run; /* must outlive the listing */
    bool (*wants)(const struct scan_job *job, unsigned slot);

    /* Every wanted slot below `end` was listed. If that is none, the first needs a sweep. */
    void (*done)(struct scan_job *job, unsigned end);
};

struct listing {
    struct listing_order order;
    uint64_t allowed_by; /* the process that let the client SCAN during this job */
    bool is_denied;      /* a node has refused one of the commands */
    uint16_t *slots;     /* those that the last round trip asked about */
    size_t slot_count;
    unsigned end;
    uint64_t most_keys; /* that GETKEYSINSLOT was asked for */
    uint64_t examined;
    struct page candidates;
};

/* Whether it can serve this job on this node at all. */
bool listing_is_possible(const struct scan_job *job, const struct slot_run *run);

void listing_start(struct scan_job *job, const struct listing_order *order);
void listing_clear(struct listing *listing);
