/* Builds the settings from defaults, the INI file, the environment and the command line,
 * in rising priority. */
#pragma once

#include "base/buffer.h"
#include "config/config.h"

/* Where settings come from. Points into argv, so it serves every reload. */
struct config_source {
    const char *path; /* NULL: no file */
    int argc;
    char **argv;
};

/* Reads files and contacts nothing. On failure `out` is unusable and `errors` has one line per mistake. */
bool config_load(const struct config_source *source, struct config *out, struct buffer *errors);

/* As config_load for an INI file called `name` that holds `content`, but it looks at no file, environment
 * variable or argument. */
bool config_load_text(const char *name, struct bytes content, struct config *out, struct buffer *errors);

/* Returns NULL, or a phrase for the cause. */
const char *config_read_password(const char *path, char out[CONFIG_TEXT_SIZE]);
