/* The option table: one row per option drives parsing, checking, printing and reloading. */
#pragma once

#include "base/buffer.h"
#include "config/option.h"

enum {
    MAX_OPTIONS = 128
};

/* Rows of one section stand together. */
extern const struct option option_table[];
extern const size_t option_count;

/* NULL if there is none. */
const struct option *options_find(struct bytes section, struct bytes name);

/* The table's spelling of a section, or NULL. */
const char *options_find_section(struct bytes name);

/* The row before a secret is its user, and the row after it names a file that may hold it. */
static inline const struct option *options_user_row(const struct option *secret)
{
    return secret - 1;
}

static inline const struct option *options_file_row(const struct option *secret)
{
    return secret + 1;
}

/* The file that the option's value comes from; NULL if there is none, or the option is no secret. */
const char *options_password_file(const struct option *option, const struct config *config);

void config_set_defaults(struct config *config);

/* Calls `visit` for every option in table order, with its value as the INI file takes it.
 * Secrets are masked. */
void config_each(const struct config *config,
                 void (*visit)(void *context, const char *section, const char *name, struct bytes value),
                 void *context);

/* Appends the settings as INI. Secrets are masked. */
void config_print(const struct config *config, struct buffer *out);

/* Gives `next` the running value of each option that needs a restart, and names in `kept` those that
 * differed. */
void config_keep_fixed(const struct config *running, struct config *next, struct buffer *kept);
