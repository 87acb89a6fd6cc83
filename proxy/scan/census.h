/* How many keys each slot holds, so that progress is right where a few tags hold most of them. Slots are
 * counted only when somebody asks for progress, and the counts are kept for as long as that goes on. */
#pragma once

#include "cluster/slot.h"

struct scan_engine;
struct scan_job;

enum {
    CENSUS_BATCH = 1024,  /* slots in one round trip */
    CENSUS_DATABASES = 4, /* that an engine keeps a census of */
};

struct census {
    int32_t database;
    uint32_t *keys; /* of each slot that is `counted`; NULL until the first is */
    struct slot_set counted;
    int64_t used_us;
    int64_t retry_us;               /* after a failure, nothing is counted before this */
    uint64_t cluster_keys, surveys; /* the engine's, when counting began */
};

/* A job's part in it. */
struct counting {
    struct census *census;   /* until another database takes it */
    struct slot_set *wanted; /* owned; NULL unless it is counting */
    uint16_t *batch;         /* likewise */
    size_t batch_size;
    void (*done)(struct scan_job *job);
};

/* Counts those of the slots that are not counted yet, or gives up. `done` may run before this returns. */
void census_count(struct scan_job *job, const struct slot_set *slots, void (*done)(struct scan_job *job));

void counting_clear(struct counting *counting);

/* The share of the keys of `slots` that lies in those below `end`. Unless all are counted, each slot weighs
 * the same. */
double census_share(const struct scan_engine *engine, int32_t database, const struct slot_set *slots,
                    unsigned end);
