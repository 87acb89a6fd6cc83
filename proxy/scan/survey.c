#include "scan/survey.h"

#include "base/memory.h"

static int compare_reports(const void *a, const void *b)
{
    const struct report *const *x = a;
    const struct report *const *y = b;
    return strcmp((*x)->node.endpoint.id, (*y)->node.endpoint.id);
}

/* Gives each slot to the report with the highest epoch, as nodes do, and notes the slots that are open. */
static void settle_claims(const struct report **reports, size_t count, uint16_t *winner,
                          struct slot_set *open)
{
    for (size_t i = 0; i < count; i++) {
        const struct report *report = reports[i];
        for (unsigned word = 0; word < COUNT_OF(open->words); word++) {
            open->words[word] |= report->migrating.words[word] | report->importing.words[word];
            for (uint64_t bits = report->owned.words[word]; bits != 0; bits &= bits - 1) {
                unsigned slot = word * 64 + (unsigned)__builtin_ctzll(bits);
                const struct report *rival = winner[slot] == NO_NODE ? NULL : reports[winner[slot]];
                if (!rival || rival->node.traces.epoch < report->node.traces.epoch)
                    winner[slot] = (uint16_t)i;
                else if (rival->node.traces.epoch == report->node.traces.epoch)
                    slot_set_add(open, slot);
            }
        }
    }
}

static void assign_slots(struct survey *survey, const struct report **reports, size_t count)
{
    struct slot_set open = {0};
    memset(survey->owner, 0xff, sizeof survey->owner);
    settle_claims(reports, count, survey->owner, &open);

    struct {
        bool owns;
        uint16_t node;
    } *outcomes = memory_array(count, sizeof *outcomes);
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        if (survey->owner[slot] != NO_NODE)
            outcomes[survey->owner[slot]].owns = true;
    for (size_t i = 0; i < count; i++) {
        if (!outcomes[i].owns)
            continue;
        outcomes[i].node = (uint16_t)survey->node_count++;
        survey->nodes[outcomes[i].node].holder = reports[i]->node;
        survey->nodes[outcomes[i].node].holder.slot_count = 0;
    }
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++) {
        if (survey->owner[slot] == NO_NODE)
            continue;
        survey->claimed++;
        survey->owner[slot] = slot_set_has(&open, slot) ? NO_NODE : outcomes[survey->owner[slot]].node;
        if (survey->owner[slot] != NO_NODE)
            survey->nodes[survey->owner[slot]].holder.slot_count++;
    }
    free(outcomes);
}

static void order_places(struct survey *survey)
{
    for (size_t i = 0; i < survey->node_count; i++) {
        survey->place_count += survey->nodes[i].holder.slot_count;
        survey->nodes[i].first_place = survey->place_count;
    }
    for (unsigned slot = SLOT_COUNT; slot-- > 0;)
        if (survey->owner[slot] != NO_NODE)
            survey->places[--survey->nodes[survey->owner[slot]].first_place] = (uint16_t)slot;
}

static uint64_t digest_of(const struct survey *survey)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < survey->node_count; i++) {
        const struct holder *holder = &survey->nodes[i].holder;
        hash = traces_hash(&holder->traces, ROLE_OWNER, bytes_hash(bytes_of(holder->endpoint.id), hash));
        hash = hash_number(hash, holder->slot_ordered);
    }
    for (unsigned slot = 0; slot < SLOT_COUNT; slot++)
        if (slot == 0 || survey->owner[slot] != survey->owner[slot - 1])
            hash = hash_number(hash, slot << 16 | survey->owner[slot]);
    return hash;
}

struct survey *survey_build(const struct report **reports, size_t count)
{
    struct survey *survey = memory_new(sizeof *survey);
    atomic_init(&survey->references, 1);
    survey->nodes = memory_array(count, sizeof *survey->nodes);
    qsort((void *)reports, count, sizeof(struct report *), compare_reports);
    assign_slots(survey, reports, count);
    order_places(survey);
    survey->digest = digest_of(survey);
    survey->guard = cursor_fold(CURSOR_NODE, FIELD_GUARD, hash_number(survey->digest, 2));
    survey->old_guard = cursor_fold(CURSOR_NODE, FIELD_GUARD, survey->digest);
    return survey;
}

struct survey *survey_retain(struct survey *survey)
{
    atomic_fetch_add(&survey->references, 1);
    return survey;
}

void survey_release(struct survey *survey)
{
    if (!survey || atomic_fetch_sub(&survey->references, 1) > 1)
        return;
    free(survey->nodes);
    free(survey);
}

static int compare_id_to_node(const void *id, const void *node)
{
    return strcmp(id, ((const struct survey_node *)node)->holder.endpoint.id);
}

const struct survey_node *survey_find(const struct survey *survey, const struct holder *holder)
{
    const struct survey_node *node =
        bsearch(holder->endpoint.id, survey->nodes, survey->node_count, sizeof *node, compare_id_to_node);
    return node && node->holder.traces.process == holder->traces.process ? node : NULL;
}

void survey_slots(const struct survey *survey, unsigned node, struct slot_set *out)
{
    *out = (struct slot_set){0};
    if (node != NO_NODE) {
        for (unsigned rank = 0; rank < survey->nodes[node].holder.slot_count; rank++)
            slot_set_add(out, survey->places[survey->nodes[node].first_place + rank]);
        return;
    }
    for (unsigned slot = 0; slot < SLOT_COUNT && survey->place_count < SLOT_COUNT; slot++)
        if (survey->owner[slot] == NO_NODE)
            slot_set_add(out, slot);
}

static unsigned bits_in_place(const struct holder *holder)
{
    return holder->slot_ordered ? 0 : 31 - (unsigned)__builtin_clz(holder->slot_count | 1);
}

unsigned survey_table_bits(const struct survey *survey, size_t node)
{
    return bits_in_place(&survey->nodes[node].holder) + cursor_width(CURSOR_NODE, FIELD_POSITION);
}

struct position survey_start(const struct survey *survey, size_t node)
{
    const struct survey_node *found = &survey->nodes[node];
    return (struct position){.slot = found->holder.slot_ordered ? survey->places[found->first_place] : 0};
}

static unsigned rank_of_slot(const struct survey *survey, const struct survey_node *node, unsigned slot)
{
    unsigned rank = 0;
    for (unsigned step = SLOT_COUNT / 2; step > 0; step /= 2)
        if (rank + step < node->holder.slot_count && survey->places[node->first_place + rank + step] <= slot)
            rank += step;
    return rank;
}

struct cursor survey_pack(const struct survey *survey, size_t node, struct position position)
{
    const struct survey_node *found = &survey->nodes[node];
    unsigned shared = bits_in_place(&found->holder);
    uint64_t table = low_bits(position.table, survey_table_bits(survey, node));
    unsigned rank = found->holder.slot_ordered ? rank_of_slot(survey, found, position.slot)
                                               : (unsigned)low_bits(table, shared);
    return (struct cursor){CURSOR_NODE,
                           {[FIELD_SLOT] = found->first_place + rank,
                            [FIELD_GUARD] = survey->guard,
                            [FIELD_POSITION] = (uint32_t)(table >> shared)}};
}

bool survey_unpack(const struct survey *survey, const struct cursor *cursor, unsigned *node,
                   struct position *position)
{
    unsigned place = cursor->field[FIELD_SLOT];
    if (place >= survey->place_count)
        return false;
    *node = survey->owner[survey->places[place]];
    const struct survey_node *found = &survey->nodes[*node];
    if (found->holder.slot_ordered) {
        *position = (struct position){survey->places[place], cursor->field[FIELD_POSITION]};
        return true;
    }
    unsigned shared = bits_in_place(&found->holder);
    unsigned rank = place - found->first_place;
    *position = (struct position){.table = (uint64_t)cursor->field[FIELD_POSITION] << shared | rank};
    return rank >> shared == 0;
}
