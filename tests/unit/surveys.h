/* Builds reports and surveys for tests. */
#pragma once

#include "scan/survey.h"

/* A primary whose id, process and epoch all come from `number`, which is a digit. */
static inline struct report report_of(unsigned number, unsigned first_slot, unsigned last_slot)
{
    struct report report = {.is_primary = true};
    memset(report.node.endpoint.id, (int)('0' + number), NODE_ID_SIZE - 1);
    report.node.traces =
        (struct traces){.process = 100 + number, .epoch = number, .slots = last_slot + 1 - first_slot};
    for (unsigned slot = first_slot; slot <= last_slot; slot++)
        slot_set_add(&report.owned, slot);
    return report;
}

static inline struct survey *survey_of(const struct report *a, const struct report *b)
{
    const struct report *reports[] = {a, b};
    return survey_build(reports, b ? 2 : 1);
}
