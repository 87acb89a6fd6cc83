/* A simulated cluster: its keys, its nodes, and the things that happen to them. One at a time, in `sim`. */
#pragma once

#include "base/buffer.h"
#include "cluster/topology.h"

enum {
    MAX_KEYS = 2048,
    MAX_MOVES = 4,
    MAX_WORDS = 8,
    HOT_SLOTS = 3, /* each holds the many keys of one hash tag */
    MAX_LOG = 32,  /* entries in a log of atomic migrations */
    NOWHERE = -1,
};

struct sim_key {
    char name[24];
    unsigned slot;
    int node;     /* or NOWHERE */
    bool is_list; /* otherwise a string */
    bool expired; /* still stored, so the slot commands see it */
    bool orphan;  /* stored on a node that does not have its slot */
    bool churns;  /* may be deleted and written again */
    bool has_moved;
    uint64_t changed_at; /* the moment when it last came or went */
};

struct sim_log_entry {
    bool is_export;
    uint64_t ended_s;
};

struct sim_node {
    bool alive, is_primary, slot_ordered;
    bool lies; /* its version is one of the other layout */
    uint64_t process, epoch, replication_id, migrations, imports, markings, transfers;
    uint64_t reset_us; /* how long the last CONFIG RESETSTAT took, or 0 */
    struct sim_log_entry log[MAX_LOG];
    size_t log_count; /* ever */
    unsigned table_bits;
    uint64_t filler;            /* keys that take up room in its tables but match no pattern */
    uint16_t owner[SLOT_COUNT]; /* its own view, which lags */
};

/* The steps of a slot's move, in order. The last two may swap. */
enum move_stage {
    MOVE_NONE,
    MOVE_IMPORTING,
    MOVE_OPEN,
    MOVE_TARGET_DONE,
    MOVE_SOURCE_DONE,

    MOVE_ROLLING_BACK, /* in place of those two: the keys return, and then the marks go */
    MOVE_BOTH_CLAIM,   /* the only step of a move without MIGRATE; both ends have all the keys */
    MOVE_LEFTOVER      /* only the source is marked, and the target has become its replica */
};

struct sim_move {
    enum move_stage stage;
    unsigned slot;
    int source, target;
    bool stalled;
};

/* How slots move in one history. A move without a trace can be told only from the lack of any other. */
enum sim_ways {
    WAYS_MIGRATE,
    WAYS_MIGRATE_AND_BACK, /* no counter is reset then, which would hide the way back */
    WAYS_ATOMIC,
    WAYS_MIGRATE_AND_ATOMIC,
    WAYS_UNTRACED,
    WAYS
};

struct sim_shape {
    int primaries, spares;
    size_t keys;
    unsigned slot_ordered_percent;
};

struct sim {
    uint64_t random, moment, top_epoch, clock_s;
    enum sim_ways ways;
    bool is_one_way; /* nodes with even numbers only give slots, and the others only take them */
    struct sim_node *nodes;
    int node_count;
    struct sim_key keys[MAX_KEYS];
    size_t key_count;
    struct slot_set used_slots; /* of any key, present or not */
    uint16_t owner[SLOT_COUNT]; /* the truth; the source, for as long as it has keys */
    struct sim_move moves[MAX_MOVES];
    bool denies_slot_commands;
    bool hides_process; /* links do not learn which process they reach */
    unsigned hot_slots[HOT_SLOTS];
};

extern struct sim sim;

uint64_t sim_random(void);

static inline unsigned sim_below(size_t limit)
{
    return (unsigned)(sim_random() % limit);
}

static inline bool sim_chance(unsigned percent)
{
    return sim_below(100) < percent;
}

static inline bool sim_key_exists(const struct sim_key *key)
{
    return key->node != NOWHERE && !key->expired && !key->orphan;
}

/* `sim.random` must be seeded. */
void sim_create(struct sim_shape shape);
void sim_destroy(void);

/* The move that has `node` marked as migrating or as importing the slot, or NULL. */
const struct sim_move *sim_migrating(int node, unsigned slot);
const struct sim_move *sim_importing(int node, unsigned slot);

/* Whether the node stores the key. */
bool sim_holds(int node, const struct sim_key *key);

/* The primary of a replica that a leftover mark names, or NOWHERE. */
int sim_primary_of(int node);

/* Moves the slot to the next primary at once, unless it is on the move already. */
void sim_move_on(unsigned slot);

/* Puts a replica in the place of the primary `old`, if there is one. */
void sim_replace(int old);

/* Each of these picks its victim at random, and does nothing if there is none. */
void sim_step_move(void);
void sim_move_whole(void);
void sim_move_back(void);
void sim_stall_move(void);
void sim_leave_mark(void);
void sim_fail_over(void);
void sim_restart(void);
void sim_crash(void);
void sim_revive(void);
void sim_rehash(void);
void sim_churn(void);
void sim_reset_counters(void);
void sim_gossip(void);

/* What a node answers to one command. `words` has MAX_WORDS entries, and those past `count` are empty. */
void sim_answer(int node, const struct bytes *words, size_t count, bool asking, struct buffer *reply);
void sim_cluster_nodes(int node, struct buffer *text);
