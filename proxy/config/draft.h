/* Settings while they are being built: where each value came from, and the mistakes found so far. No I/O. */
#pragma once

#include "config/options.h"

/* A higher layer replaces what a lower one set. */
enum layer {
    LAYER_DEFAULT,
    LAYER_FILE,
    LAYER_ENVIRONMENT,
    LAYER_COMMAND_LINE
};

struct origin {
    enum layer layer;
    size_t line;       /* in the file; 0 for the file as a whole */
    struct bytes name; /* of the variable or flag; must outlive the draft */
    bool confidential; /* the text may be a stray password, so messages must not quote it */
};

struct draft {
    struct config *config;
    const char *path; /* of the INI file, or NULL */
    struct origin origins[MAX_OPTIONS];
    struct buffer *errors;
    size_t error_count;
};

/* Starts from the defaults. */
void draft_begin(struct draft *draft, const char *path, struct config *config, struct buffer *errors);

/* Replaces the value of a lower layer. A second value in one layer is a mistake. */
void draft_set(struct draft *draft, const struct option *option, struct bytes text, struct origin origin);

/* Adds to a list that this layer has set, or else starts it. */
void draft_extend(struct draft *draft, const struct option *option, struct bytes text, struct origin origin);

/* `field` points to a member of the draft's settings. */
struct origin draft_origin(const struct draft *draft, const void *field);

/* Adds one line to the errors, with the origin in front. */
void draft_error(struct draft *draft, struct origin origin, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
