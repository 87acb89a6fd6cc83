#include "doctor/slots.h"

#include "base/memory.h"

#include <stdio.h>

/* Each node has the last word on its own slots: its peers go on naming it after it has given one up. */
struct claims {
    struct slot_set owned, contested;
    struct slot_set open;
    struct slot_set sent, awaited; /* migrating to a node that has answered; importing, or taken already */
    size_t unseen;                 /* primaries that gave no view of their own */
};

static void take_claims(const struct exam *exam, const struct topology *view, const char *id,
                        struct claims *claims)
{
    const struct topology_node *node = topology_find(view, id);
    bool is_own = view != exam->view;
    for (unsigned slot = 0; node && slot < SLOT_COUNT; slot++)
        if (view->owner[slot] == node - view->nodes)
            slot_set_add(slot_set_has(&claims->owned, slot) ? &claims->contested : &claims->owned, slot);
    if (!is_own || !node || !node->is_primary)
        return;
    for (const struct topology_mark *mark = view->marks; mark < view->marks + view->mark_count; mark++) {
        const struct topology_node *peer = topology_find(exam->view, mark->peer);
        slot_set_add(&claims->open, mark->slot);
        if (mark->importing)
            slot_set_add(&claims->awaited, mark->slot);
        else if (peer && exam->of_node[peer - exam->view->nodes] &&
                 view->owner[mark->slot] == node - view->nodes)
            slot_set_add(&claims->sent, mark->slot);
    }
}

/* "slot 7 is", or "3 slots (7, 9-10) are" */
static struct phrase name_slots(const struct slot_set *slots)
{
    struct name_list ranges = {0};
    for (unsigned first = slot_set_next(slots, 0), last = 0; first < SLOT_COUNT;
         first = slot_set_next(slots, last + 1)) {
        for (last = first; last + 1 < SLOT_COUNT && slot_set_has(slots, last + 1);)
            last++;
        char range[sizeof "4294967295-4294967295"];
        if (first == last)
            (void)snprintf(range, sizeof range, "%u", first);
        else
            (void)snprintf(range, sizeof range, "%u-%u", first, last);
        name_list_add(&ranges, range);
    }
    struct phrase phrase;
    unsigned count = slot_set_count(slots);
    if (count == 1)
        (void)snprintf(phrase.text, sizeof phrase.text, "slot %u is", slot_set_next(slots, 0));
    else
        (void)snprintf(phrase.text, sizeof phrase.text, "%u slots (%.200s) are", count,
                       name_list_format(&ranges).text);
    return phrase;
}

static void report(struct exam *exam, enum finding_kind kind, const struct slot_set *slots, const char *what)
{
    if (!slot_set_is_empty(slots))
        findings_add(&exam->findings, kind, "%s %s", name_slots(slots).text, what);
}

static void check_state(struct exam *exam)
{
    struct name_list down = {0};
    for (size_t i = 0; i < exam->answered_count; i++)
        if (bytes_start_with(answer_to(exam->answered[i], QUESTION_KEY).whole, "-CLUSTERDOWN The cluster"))
            name_list_add(&down, exam->answered[i]->name);
    if (down.count > 0)
        findings_add(&exam->findings, FINDING_PROBLEM,
                     "the cluster is down, says %s; every slot needs a primary that its peers can reach",
                     exam_name_nodes(exam, &down).text);
}

/* `latest` has a visit or NULL for each node. If that gave no view, the node's first visit stands in. */
static struct claims gather_claims(const struct exam *exam, const struct visit *const *latest)
{
    struct claims claims = {0};
    for (size_t i = 0; i < exam->view->node_count; i++) {
        struct topology *own = latest[i] ? answer_view(latest[i]) : NULL;
        if (!own && latest[i])
            own = answer_view(exam->of_node[i]);
        take_claims(exam, own ? own : exam->view, exam->view->nodes[i].endpoint.id, &claims);
        claims.unseen += !own && exam->view->nodes[i].slot_count > 0;
        topology_release(own);
    }
    slot_set_subtract(&claims.sent, &claims.awaited);
    slot_set_subtract(&claims.sent, &claims.contested);
    return claims;
}

/* The nodes do not answer at one instant, so a slot that moves meanwhile can seem to have no owner, or no
 * importer. Only what a second look shows too is believed. */
static struct claims look_again(const struct exam *exam, struct visits *visits, const struct claims *first)
{
    const struct visit **latest = memory_array(exam->view->node_count, sizeof(struct visit *));
    for (size_t i = 0; i < exam->view->node_count; i++)
        if (exam->of_node[i])
            latest[i] = visits_repeat(visits, exam->of_node[i]);
    visits_run(visits);
    struct claims claims = gather_claims(exam, latest);
    free(latest);
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++) {
        if (slot_set_has(&first->owned, slot))
            slot_set_add(&claims.owned, slot);
        if (!slot_set_has(&first->sent, slot))
            slot_set_remove(&claims.sent, slot);
    }
    return claims;
}

void slots_check(struct exam *exam, struct visits *visits)
{
    struct claims claims = gather_claims(exam, exam->of_node);
    if (slot_set_count(&claims.owned) < SLOT_COUNT || !slot_set_is_empty(&claims.sent))
        claims = look_again(exam, visits, &claims);
    struct slot_set unassigned;
    memset(&unassigned, 0xff, sizeof unassigned);
    slot_set_subtract(&unassigned, &claims.owned);
    slot_set_subtract(&claims.open, &claims.sent);

    if (slot_set_is_empty(&unassigned))
        findings_add(&exam->findings, FINDING_OK, "all %d slots are assigned", SLOT_COUNT);
    report(exam, FINDING_PROBLEM, &unassigned,
           "unassigned, so keys there get CLUSTERDOWN; run redis-cli --cluster fix, or --cluster create if "
           "the nodes are new");
    report(
        exam, FINDING_WARNING, &claims.contested,
        "claimed by two nodes; unless a failover or a resharding is under way, run redis-cli --cluster fix");
    report(exam, FINDING_PROBLEM, &claims.sent,
           "left open, migrating to a node that is not importing, so new keys there fail; run redis-cli "
           "--cluster fix");
    report(exam, FINDING_WARNING, &claims.open,
           "open, migrating or importing; unless a resharding is under way, run redis-cli --cluster fix");
    if (claims.unseen > 0)
        findings_add(&exam->findings, FINDING_SKIPPED,
                     "open slots on the primaries that gave no topology (%zu)", claims.unseen);
    check_state(exam);
}
