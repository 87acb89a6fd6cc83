#include "scan/repair_log.h"

#include "base/log.h"

static const char *explain(const struct holder *before, const struct survey *now)
{
    const struct survey_node *after = survey_find(now, before);
    if (!after)
        return "it has restarted, failed over or given up its slots";
    if (traces_are_steady(&before->traces, &after->holder.traces, ROLE_OWNER))
        return "they have moved, or are moving";
    if (before->traces.imports != after->holder.traces.imports)
        return "it has imported keys, so its own may have left and come back";
    return "its epoch has changed, so its keys may have left and come back";
}

static unsigned count_planned(const struct survey *base, const struct survey_node *node,
                              const struct plan *plan)
{
    unsigned count = 0;
    for (unsigned rank = 0; rank < node->holder.slot_count; rank++)
        count += slot_set_has(&plan->slots, base->places[node->first_place + rank]);
    return count;
}

void repair_log(const struct survey *base, const struct survey *now, const struct plan *plan)
{
    if (!log_shows(LOG_LEVEL_DEBUG))
        return;
    if (!base) {
        log_debug("scan: repairs every slot: this proxy cannot tell what the cluster was like when the "
                  "iteration began");
        return;
    }
    if (base->place_count < SLOT_COUNT)
        log_debug(
            "scan: repairs %u of the slots: they were moving, or had no owner, when the iteration began",
            SLOT_COUNT - base->place_count);
    for (size_t i = 0; i < base->node_count; i++) {
        const struct holder *holder = &base->nodes[i].holder;
        unsigned count = count_planned(base, &base->nodes[i], plan);
        char name[ADDRESS_TEXT_SIZE];
        if (count > 0)
            log_debug("scan: repairs %u of the slots of node %s: %s", count,
                      address_format(&holder->endpoint.address, name), explain(holder, now));
    }
}
