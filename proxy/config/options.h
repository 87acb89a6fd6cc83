/* The option table: one row per option drives parsing, checking, printing and reloading. */
#pragma once

#include "base/buffer.h"
#include "config/config.h"

void config_set_defaults(struct config *config);

/* Calls `visit` for every option in table order, with its value as the INI file takes it. Secrets are masked.
 */
void config_each(const struct config *config,
                 void (*visit)(void *context, const char *section, const char *name, struct bytes value),
                 void *context);

/* Appends the settings as INI. Secrets are masked. */
void config_print(const struct config *config, struct buffer *out);

/* Gives `next` the running value of each option that needs a restart, and names in `kept` those that
 * differed. */
void config_keep_fixed(const struct config *running, struct config *next, struct buffer *kept);
