/* A family of commands is one folder of proxy/commands. The folder NAME defines `NAME_family`, and the build
 * finds it there. */
#pragma once

#include "catalog/builtin.h"
#include "session/feature.h"

struct family {
    const struct builtin *rows;
    size_t row_count;
    struct feature *const *features;
    size_t feature_count;
};
