/* MONITOR. The commands of clients are traced, and shown to the viewers: those clients that have sent it. */
#include "commands/tracing/trace.h"
#include "commands/tracing/viewers.h"
#include "session/family.h"

static const struct builtin rows[] = {
    {"monitor", WAY_LOCAL, viewers_join, .traits = TRAIT_ALONE,
     .right = RIGHT("MONITOR", .kind = PROBE_DRY_RUN, .each_time = true),
     .note = "It shows this proxy's clients, and not the commands that scripts call."},
};

static struct feature *const features[] = {&trace_feature, &viewers_feature};

const struct family tracing_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
