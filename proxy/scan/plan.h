/* The slots that a walk must list, and which of a node's need that after its sweep. No I/O. */
#pragma once

#include "scan/survey.h"

struct plan {
    struct slot_set slots;

    /* These are set in a repair, and 0 in any other walk. */
    uint32_t base;  /* the guard of the survey that the iteration began with */
    bool is_whole;  /* none of the node's slots can be taken as done, whatever it reports later */
    uint32_t swept; /* for progress, as in the cursor */
};

/* The slots from `first` up to but without `end`. */
void plan_range(unsigned first, unsigned end, struct plan *out);

/* Every slot that a node of `base` held whole. With NO_NODE, those that no node did. */
void plan_node(const struct survey *base, unsigned node, struct plan *out);

/* The node's slots, but for those that one process is shown to have held whole from `base` on. Whatever is
 * left out has been steady all along, so a later report or survey serves as well as the first. */
void plan_by_report(const struct survey *base, unsigned node, const struct report *report,
                    const struct slot_set *importing, struct plan *out);
void plan_by_survey(const struct survey *base, unsigned node, const struct survey *now, struct plan *out);

/* The cursor that stands before a slot of a repair. */
struct cursor plan_cursor(const struct plan *plan, unsigned slot);

/* Whether the report would show all of the node's slots to be steady, if only none of its atomic migrations
 * were known to have been an export. */
bool plan_hinges_on_exports(const struct survey *base, unsigned node, const struct report *report,
                            const struct slot_set *importing);
