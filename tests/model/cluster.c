#include "cluster.h"

#include "base/memory.h"
#include "scan/report.h"

#include <stdio.h>

struct sim sim;

uint64_t sim_random(void)
{
    return hash_number(++sim.random, 0);
}

static void create_keys(size_t count)
{
    sim.key_count = count;
    for (size_t i = 0; i < count; i++) {
        struct sim_key *key = &sim.keys[i];
        const char *stem = i % 16 == 0 ? "rare" : "key";
        if (i % 3 == 0)
            (void)snprintf(key->name, sizeof key->name, "{%u}%s:%u", (unsigned)i / 3 % HOT_SLOTS, stem,
                           (unsigned)i);
        else
            (void)snprintf(key->name, sizeof key->name, "%s:%u", stem, (unsigned)i);
        key->slot = slot_of_key(bytes_of(key->name));
        key->node = sim.owner[key->slot];
        slot_set_add(&sim.used_slots, key->slot);
        key->is_list = sim_chance(20);
        key->expired = sim_chance(4);
        key->churns = !key->expired && sim_chance(20);
        if (key->churns && sim_chance(50))
            key->node = NOWHERE;
        if (!key->churns && sim_chance(3)) {
            key->node = (int)sim_below((size_t)sim.node_count);
            key->orphan = key->node != sim.owner[key->slot];
        }
        if (i % 3 == 0)
            sim.hot_slots[i / 3 % HOT_SLOTS] = key->slot;
    }
}

void sim_create(struct sim_shape shape)
{
    sim = (struct sim){.random = sim.random, .node_count = shape.primaries + shape.spares};
    sim.nodes = memory_array((size_t)sim.node_count, sizeof *sim.nodes);
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        sim.owner[slot] = (uint16_t)(slot * (unsigned)shape.primaries / SLOT_COUNT);
    for (int i = 0; i < sim.node_count; i++) {
        struct sim_node *node = &sim.nodes[i];
        node->alive = true;
        node->is_primary = i < shape.primaries || sim_chance(40);
        node->slot_ordered = sim_chance(shape.slot_ordered_percent);
        node->process = sim_random();
        node->epoch = ++sim.top_epoch;
        node->table_bits = 2 + sim_below(7);
        memcpy(node->owner, sim.owner, sizeof sim.owner);
    }
    create_keys(shape.keys);
}

void sim_destroy(void)
{
    free(sim.nodes);
}

static struct sim_move *move_of(unsigned slot)
{
    for (size_t i = 0; i < MAX_MOVES; i++)
        if (sim.moves[i].stage != MOVE_NONE && sim.moves[i].slot == slot)
            return &sim.moves[i];
    return NULL;
}

const struct sim_move *sim_migrating(int node, unsigned slot)
{
    const struct sim_move *move = move_of(slot);
    return move && move->source == node && (move->stage == MOVE_OPEN || move->stage == MOVE_TARGET_DONE)
               ? move
               : NULL;
}

const struct sim_move *sim_importing(int node, unsigned slot)
{
    const struct sim_move *move = move_of(slot);
    return move && move->target == node && move->stage != MOVE_TARGET_DONE ? move : NULL;
}

/* Returns NOWHERE if the dice fall on another kind of node. */
static int pick_node(bool is_primary)
{
    int node = (int)sim_below((size_t)sim.node_count);
    return sim.nodes[node].alive && sim.nodes[node].is_primary == is_primary ? node : NOWHERE;
}

/* Orphans would come to life on a node that gets their slot, which is no fault of a scan. */
static void drop_orphans(int node)
{
    for (size_t i = 0; i < sim.key_count; i++)
        if (sim.keys[i].orphan && sim.keys[i].node == node)
            sim.keys[i].node = NOWHERE;
}

static bool begin_move(struct sim_move *move, unsigned slot, int target)
{
    int source = sim.owner[slot];
    if (move_of(slot) || target == NOWHERE || target == source || !sim.nodes[source].alive)
        return false;
    drop_orphans(target);
    sim.nodes[target].owner[slot] = (uint16_t)source;
    *move = (struct sim_move){.stage = MOVE_IMPORTING, .slot = slot, .source = source, .target = target};
    return true;
}

static bool migrate_some(const struct sim_move *move)
{
    unsigned moved = 0;
    unsigned most = 1 + sim_below(12);
    for (size_t i = 0, first = sim_below(sim.key_count); i < sim.key_count && moved < most; i++) {
        struct sim_key *key = &sim.keys[(first + i) % sim.key_count];
        if (key->slot == move->slot && key->node == move->source) {
            key->node = move->target;
            moved++;
        }
    }
    sim.nodes[move->source].migrations += moved > 0;
    sim.nodes[move->target].imports += moved;
    return moved > 0;
}

static void tell_target(const struct sim_move *move)
{
    struct sim_node *target = &sim.nodes[move->target];
    target->owner[move->slot] = (uint16_t)move->target;
    if (target->epoch != sim.top_epoch)
        target->epoch = ++sim.top_epoch;
}

static void step(struct sim_move *move)
{
    if (move->stage == MOVE_IMPORTING) {
        move->stage = MOVE_OPEN;
        return;
    }
    if (move->stage == MOVE_OPEN && migrate_some(move))
        return;
    bool target_is_next = move->stage == MOVE_OPEN ? sim_chance(80) : move->stage == MOVE_SOURCE_DONE;
    if (target_is_next)
        tell_target(move);
    else
        sim.nodes[move->source].owner[move->slot] = (uint16_t)move->target;
    sim.owner[move->slot] = (uint16_t)move->target;
    if (move->stage != MOVE_OPEN)
        move->stage = MOVE_NONE;
    else
        move->stage = target_is_next ? MOVE_TARGET_DONE : MOVE_SOURCE_DONE;
}

static unsigned pick_slot(void)
{
    return sim_chance(40) ? sim.hot_slots[sim_below(HOT_SLOTS)] : sim.keys[sim_below(sim.key_count)].slot;
}

/* The last entry of `moves` is kept free for moves that happen all at once. */
void sim_step_move(void)
{
    struct sim_move *move = &sim.moves[sim_below(MAX_MOVES - 1)];
    if (move->stage == MOVE_NONE)
        begin_move(move, pick_slot(), pick_node(true));
    else if (!move->stalled && sim.nodes[move->source].alive && sim.nodes[move->target].alive)
        step(move);
}

void sim_stall_move(void)
{
    struct sim_move *move = &sim.moves[sim_below(MAX_MOVES - 1)];
    move->stalled = !move->stalled;
}

static bool move_at_once(unsigned slot, int target)
{
    struct sim_move *move = &sim.moves[MAX_MOVES - 1];
    if (!begin_move(move, slot, target))
        return false;
    while (move->stage != MOVE_NONE)
        step(move);
    return true;
}

void sim_move_whole(void)
{
    move_at_once(pick_slot(), pick_node(true));
}

void sim_move_on(unsigned slot)
{
    for (int i = 1; i < sim.node_count; i++) {
        int target = (sim.owner[slot] + i) % sim.node_count;
        if (sim.nodes[target].alive && sim.nodes[target].is_primary && move_at_once(slot, target))
            return;
    }
}

/* Undoes the latest move that happened all at once. */
void sim_move_back(void)
{
    struct sim_move earlier = sim.moves[MAX_MOVES - 1];
    if (earlier.source != earlier.target && sim.nodes[earlier.source].alive &&
        sim.nodes[earlier.source].is_primary)
        move_at_once(earlier.slot, earlier.source);
}

static void replace_in(uint16_t *owner, int old, int heir)
{
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        if (owner[slot] == old)
            owner[slot] = (uint16_t)heir;
}

/* The heir may be a former primary whose process still runs, and may be the other kind of node. */
void sim_fail_over(void)
{
    int old = pick_node(true);
    int heir = pick_node(false);
    if (old == NOWHERE || heir == NOWHERE)
        return;
    drop_orphans(old);
    drop_orphans(heir);
    memcpy(sim.nodes[heir].owner, sim.nodes[old].owner, sizeof sim.owner);
    replace_in(sim.owner, old, heir);
    for (int i = 0; i < sim.node_count; i++)
        replace_in(sim.nodes[i].owner, old, heir);
    for (size_t i = 0; i < sim.key_count; i++)
        if (sim.keys[i].node == old)
            sim.keys[i].node = heir;
    for (struct sim_move *move = sim.moves; move < sim.moves + MAX_MOVES; move++) {
        move->source = move->source == old ? heir : move->source;
        move->target = move->target == old ? heir : move->target;
    }
    sim.nodes[old].is_primary = false;
    sim.nodes[old].alive = sim_chance(60);
    sim.nodes[heir].is_primary = true;
    sim.nodes[heir].epoch = ++sim.top_epoch;
    sim.nodes[heir].replication_id = sim_random();
}

static void new_process(struct sim_node *node)
{
    node->process = sim_random();
    node->migrations = node->imports = 0;
    node->was_reset = false;
    node->alive = true;
}

void sim_restart(void)
{
    new_process(&sim.nodes[sim_below((size_t)sim.node_count)]);
}

void sim_crash(void)
{
    sim.nodes[sim_below((size_t)sim.node_count)].alive = false;
}

/* Some had only been cut off. */
void sim_revive(void)
{
    for (struct sim_node *node = sim.nodes; node < sim.nodes + sim.node_count; node++) {
        if (!node->alive && sim_chance(50))
            new_process(node);
        node->alive = true;
    }
}

void sim_rehash(void)
{
    sim.nodes[sim_below((size_t)sim.node_count)].table_bits = 1 + sim_below(9);
}

void sim_churn(void)
{
    for (int i = 0; i < 10; i++) {
        struct sim_key *key = &sim.keys[sim_below(sim.key_count)];
        if (!key->churns)
            continue;
        const struct sim_move *move = move_of(key->slot);
        int home = move && move->stage != MOVE_IMPORTING ? move->target : sim.owner[key->slot];
        key->node = key->node == NOWHERE ? home : NOWHERE;
        key->changed_at = ++sim.moment;
    }
}

void sim_reset_counters(void)
{
    struct sim_node *node = &sim.nodes[sim_below((size_t)sim.node_count)];
    node->migrations = node->imports = 0;
    node->was_reset = true;
}

/* The two ends of a move learn of it only from the operator. */
void sim_gossip(void)
{
    for (int i = 0; i < sim.node_count; i++) {
        struct sim_node *node = &sim.nodes[i];
        uint16_t kept[MAX_MOVES];
        for (size_t m = 0; m < MAX_MOVES; m++)
            kept[m] = node->owner[sim.moves[m].slot];
        memcpy(node->owner, sim.owner, sizeof sim.owner);
        for (size_t m = 0; m < MAX_MOVES; m++)
            if (sim.moves[m].stage != MOVE_NONE && (sim.moves[m].source == i || sim.moves[m].target == i))
                node->owner[sim.moves[m].slot] = kept[m];
    }
}
