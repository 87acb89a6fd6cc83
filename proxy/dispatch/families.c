#include "dispatch/families.h"

#include "commands/tracing/trace.h"
#include "dispatch/dispatch.h"
#include "session/family.h"
#include "session/fanout.h"
#include "session/gather.h"

/* The Makefile defines FAMILIES as FAMILY(NAME) for each folder of proxy/commands. */
#define FAMILY(name) extern const struct family name##_family;
FAMILIES
#undef FAMILY

#define FAMILY(name) &name##_family,
static const struct family *const families[] = {FAMILIES};

static const struct builtin *row_at(size_t index)
{
    for (size_t i = 0; i < COUNT_OF(families); index -= families[i++]->row_count)
        if (index < families[i]->row_count)
            return &families[i]->rows[index];
    return NULL;
}

const struct catalog_rules families_rules = {row_at, fanout, merge_sum, merge_first};

void families_install(struct shared_state *shared)
{
    shared->run_step = dispatch_step;
    shared->trace_reply = trace_reply;
    for (size_t i = 0; i < COUNT_OF(families); i++)
        for (size_t j = 0; j < families[i]->feature_count; j++)
            shared_state_add_feature(shared, families[i]->features[j]);
}
