/* The command line of `respan`. */
#pragma once

#include "base/buffer.h"
#include "config/draft.h"
#include "config/load.h"

enum action {
    ACTION_RUN,
    ACTION_CHECK,
    ACTION_DOCTOR,
    ACTION_HELP,
    ACTION_VERSION
};

struct arguments {
    enum action action;
    bool takeover;
    struct config_source source;
};

/* On failure `errors` says why. */
bool arguments_parse(int argc, char **argv, struct arguments *out, struct buffer *errors);

/* Sets the options that the command line overrides. */
void arguments_apply(const struct config_source *source, struct draft *draft);

void arguments_help(struct buffer *out);
