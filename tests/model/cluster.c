#include "cluster.h"

#include "base/memory.h"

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
    sim = (struct sim){.random = sim.random, .clock_s = 1000, .node_count = shape.primaries + shape.spares};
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

static bool is_in(const struct sim_move *move, unsigned stages)
{
    return move && (stages >> move->stage & 1);
}

const struct sim_move *sim_migrating(int node, unsigned slot)
{
    const struct sim_move *move = move_of(slot);
    unsigned stages = 1 << MOVE_OPEN | 1 << MOVE_TARGET_DONE | 1 << MOVE_ROLLING_BACK | 1 << MOVE_LEFTOVER;
    return is_in(move, stages) && move->source == node ? move : NULL;
}

const struct sim_move *sim_importing(int node, unsigned slot)
{
    const struct sim_move *move = move_of(slot);
    unsigned stages = 1 << MOVE_IMPORTING | 1 << MOVE_OPEN | 1 << MOVE_SOURCE_DONE | 1 << MOVE_ROLLING_BACK;
    return is_in(move, stages) && move->target == node ? move : NULL;
}

bool sim_holds(int node, const struct sim_key *key)
{
    const struct sim_move *move = key->node == node || key->node == NOWHERE ? NULL : move_of(key->slot);
    return key->node == node ||
           (is_in(move, 1 << MOVE_BOTH_CLAIM) && move->source == node && move->target == key->node);
}

int sim_primary_of(int node)
{
    for (const struct sim_move *move = sim.moves; move < sim.moves + MAX_MOVES; move++)
        if (move->stage == MOVE_LEFTOVER && move->target == node && !sim.nodes[node].is_primary)
            return move->source;
    return NOWHERE;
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

static unsigned move_keys(unsigned slot, int from, int to, unsigned most)
{
    unsigned moved = 0;
    for (size_t i = 0, first = sim_below(sim.key_count); i < sim.key_count && moved < most; i++) {
        struct sim_key *key = &sim.keys[(first + i) % sim.key_count];
        if (key->slot == slot && key->node == from) {
            key->node = to;
            key->has_moved = true;
            moved++;
        }
    }
    return moved;
}

static bool migrate_some(unsigned slot, int from, int to)
{
    unsigned moved = move_keys(slot, from, to, 1 + sim_below(12));
    sim.nodes[from].migrations += moved > 0;
    sim.nodes[to].imports += moved;
    return moved > 0;
}

static void tell_target(const struct sim_move *move)
{
    struct sim_node *target = &sim.nodes[move->target];
    target->owner[move->slot] = (uint16_t)move->target;
    if (target->epoch != sim.top_epoch)
        target->epoch = ++sim.top_epoch;
}

static void log_transfer(int index, bool is_export)
{
    struct sim_node *node = &sim.nodes[index];
    if (sim.ways == WAYS_UNTRACED)
        return;
    node->transfers++;
    node->log[node->log_count++ % MAX_LOG] = (struct sim_log_entry){is_export, sim.clock_s};
    sim.clock_s += sim_below(3);
}

static bool begin_move(struct sim_move *move, unsigned slot, int target)
{
    int source = sim.owner[slot];
    if (move_of(slot) || target == NOWHERE || target == source || !sim.nodes[source].alive ||
        (sim.is_one_way && (source % 2 == 1 || target % 2 == 0)))
        return false;
    drop_orphans(target);
    sim.nodes[target].owner[slot] = (uint16_t)source;
    *move = (struct sim_move){.stage = MOVE_IMPORTING, .slot = slot, .source = source, .target = target};
    if (sim.ways < WAYS_ATOMIC || (sim.ways == WAYS_MIGRATE_AND_ATOMIC && sim_chance(50))) {
        sim.nodes[target].markings++;
        return true;
    }
    move->stage = MOVE_BOTH_CLAIM;
    move_keys(slot, source, target, MAX_KEYS);
    tell_target(move);
    log_transfer(target, false);
    sim.owner[slot] = (uint16_t)target;
    return true;
}

static void hand_over(struct sim_move *move)
{
    bool target_is_next = move->stage == MOVE_OPEN ? sim_chance(80) : move->stage == MOVE_SOURCE_DONE;
    if (target_is_next)
        tell_target(move);
    else
        sim.nodes[move->source].owner[move->slot] = (uint16_t)move->target;
    sim.nodes[target_is_next ? move->target : move->source].markings++;
    sim.owner[move->slot] = (uint16_t)move->target;
    if (move->stage != MOVE_OPEN)
        move->stage = MOVE_NONE;
    else
        move->stage = target_is_next ? MOVE_TARGET_DONE : MOVE_SOURCE_DONE;
}

static void step(struct sim_move *move)
{
    struct sim_node *source = &sim.nodes[move->source];
    switch (move->stage) {
    case MOVE_IMPORTING:
        source->markings++;
        move->stage = MOVE_OPEN;
        break;
    case MOVE_OPEN:
        if (sim.ways == WAYS_MIGRATE_AND_BACK && sim_chance(30))
            move->stage = MOVE_ROLLING_BACK;
        else if (!migrate_some(move->slot, move->source, move->target))
            hand_over(move);
        break;
    case MOVE_ROLLING_BACK:
        if (migrate_some(move->slot, move->target, move->source)) {
            move->stage = sim_chance(50) ? MOVE_OPEN : MOVE_ROLLING_BACK;
            break;
        }
        source->markings++;
        sim.nodes[move->target].markings++;
        move->stage = MOVE_NONE;
        break;
    case MOVE_BOTH_CLAIM:
        source->owner[move->slot] = (uint16_t)move->target;
        log_transfer(move->source, true);
        move->stage = MOVE_NONE;
        break;
    case MOVE_LEFTOVER:
        break;
    default:
        hand_over(move);
        break;
    }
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

/* It stays for good. */
void sim_leave_mark(void)
{
    unsigned slot = pick_slot();
    int replica = pick_node(false);
    if (sim.moves[0].stage != MOVE_NONE || move_of(slot) || replica == NOWHERE)
        return;
    sim.moves[0] = (struct sim_move){MOVE_LEFTOVER, slot, .source = sim.owner[slot], .target = replica};
    sim.nodes[sim.owner[slot]].markings++;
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
void sim_replace(int old)
{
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

void sim_fail_over(void)
{
    sim_replace(pick_node(true));
}

static void zero_counters(struct sim_node *node)
{
    node->migrations = node->imports = node->markings = node->transfers = 0;
}

static void new_process(struct sim_node *node)
{
    node->process = sim_random();
    zero_counters(node);
    node->reset_us = node->log_count = 0;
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
        const struct sim_move *move = move_of(key->slot);
        if (!key->churns || is_in(move, 1 << MOVE_BOTH_CLAIM)) /* Writes pause for a hand-over. */
            continue;
        int home =
            is_in(move, ~(1U << MOVE_IMPORTING | 1U << MOVE_LEFTOVER)) ? move->target : sim.owner[key->slot];
        key->node = key->node == NOWHERE ? home : NOWHERE;
        key->changed_at = ++sim.moment;
    }
}

void sim_reset_counters(void)
{
    struct sim_node *node = &sim.nodes[sim_below((size_t)sim.node_count)];
    if (sim.ways == WAYS_MIGRATE_AND_BACK)
        return;
    zero_counters(node);
    node->reset_us = 1 + sim_below(3);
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
            if (is_in(&sim.moves[m], ~(1U << MOVE_NONE | 1U << MOVE_LEFTOVER)) &&
                (sim.moves[m].source == i || sim.moves[m].target == i))
                node->owner[sim.moves[m].slot] = kept[m];
    }
}
