#include "respan-scan/report/repeats.h"

#include "base/memory.h"

void repeats_init(struct repeats *repeats, size_t cell_count)
{
    *repeats =
        (struct repeats){.cells = memory_array(cell_count, sizeof(uint64_t)), .cell_count = cell_count};
}

void repeats_free(struct repeats *repeats)
{
    free(repeats->cells);
}

static bool is_sampled(const struct repeats *repeats, uint64_t hash)
{
    return hash <= UINT64_MAX >> repeats->halvings;
}

/* The cell that has the hash, or else the empty one where it belongs. */
static uint64_t *cell_for(const struct repeats *repeats, uint64_t hash)
{
    size_t mask = repeats->cell_count - 1;
    size_t index = hash & mask;
    while (repeats->cells[index] != 0 && repeats->cells[index] != hash)
        index = (index + 1) & mask;
    return &repeats->cells[index];
}

/* In place. From an empty cell on, a hash can only move to a cell that has had its turn. */
static void halve_sample(struct repeats *repeats)
{
    size_t empty = (size_t)(cell_for(repeats, 0) - repeats->cells);
    repeats->halvings++;
    for (size_t i = 1; i < repeats->cell_count; i++) {
        uint64_t *cell = &repeats->cells[(empty + i) & (repeats->cell_count - 1)];
        uint64_t hash = *cell;
        *cell = 0;
        if (!is_sampled(repeats, hash))
            repeats->hash_count--;
        else if (hash != 0)
            *cell_for(repeats, hash) = hash;
    }
}

bool repeats_catch(struct repeats *repeats, uint64_t hash)
{
    hash = MAX_OF(hash, 1);
    if (!is_sampled(repeats, hash))
        return false;
    uint64_t *cell = cell_for(repeats, hash);
    if (*cell == hash) {
        repeats->caught++;
        repeats->estimated_missed += (UINT64_C(1) << repeats->halvings) - 1;
        return true;
    }
    *cell = hash;
    repeats->hash_count++;
    while (repeats->hash_count > repeats->cell_count / 4 * 3)
        halve_sample(repeats);
    return false;
}
