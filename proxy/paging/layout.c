#include "paging/layout.h"

#include "cluster/slot.h"
#include "paging/query.h"

enum {
    BUCKETS_FOR_A_KEY = 160 /* a node visits at most 10 for each key of COUNT; the rest is a margin */
};

/* A cursor of n bits comes from a table of at least 2^n buckets. If a step got further than such a table
 * allows, the high bits mean something else. */
static bool is_short_enough(uint64_t from, uint64_t to, uint64_t count)
{
    double buckets = 2 * (double)(UINT64_C(1) << (63 - __builtin_clzll(to)));
    double share = (double)(table_offset(to) - table_offset(from)) * 0x1p-64;
    return share * buckets <= BUCKETS_FOR_A_KEY * ((double)count + 1);
}

bool layout_allows_step(bool slot_ordered, struct step step, unsigned table_bits)
{
    struct position from = position_from_node(step.from, slot_ordered);
    struct position to = position_from_node(step.to, slot_ordered);
    if (step.to == 0)
        return true;
    if (to.slot < from.slot || (to.slot == from.slot && table_offset(to.table) <= table_offset(from.table)))
        return false;
    return low_bits(to.table, table_bits) == to.table ||
           is_short_enough(to.slot == from.slot ? from.table : 0, to.table, step.count);
}

bool layout_is_slot_ordered(uint64_t from, struct bytes reply)
{
    struct step step = {.from = from, .count = 1};
    struct resp_value keys;
    if (!query_read_answer(reply, &step.to, &keys) || !layout_allows_step(true, step, 0))
        return false;
    while (keys.text.length > 0)
        if (!layout_allows_slot(step, slot_of_key(resp_next(&keys.text).text)))
            return false;
    return true;
}
