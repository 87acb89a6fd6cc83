/* One option: its row in the table, and how a value of each type is read and written. No I/O. */
#pragma once

#include "config/config.h"
#include "config/quantity.h"

/* Each type, with the C type of its field. */
enum option_type {
    OPTION_COUNT,     /* size_t */
    OPTION_WORKERS,   /* size_t: a count, or `auto` */
    OPTION_SIZE,      /* size_t */
    OPTION_MODE,      /* size_t */
    OPTION_DURATION,  /* int64_t */
    OPTION_SWITCH,    /* bool */
    OPTION_CHOICE,    /* an enum */
    OPTION_WORD,      /* char[CONFIG_TEXT_SIZE], without blanks */
    OPTION_PATH,      /* char[CONFIG_TEXT_SIZE] */
    OPTION_SECRET,    /* char[CONFIG_TEXT_SIZE], never shown */
    OPTION_ADDRESSES, /* struct address_list */
    OPTION_MAP,       /* struct address_map */
};

struct option {
    const char *section, *name;
    size_t offset, size; /* of the field in struct config */
    enum option_type type;
    const char *default_value;
    uint64_t minimum, maximum;  /* of a number; `maximum` also bounds the length of a list */
    const char *const *choices; /* in the order of the enum, then NULL */
    bool needs_restart;
};

static inline void *option_field(const struct option *option, struct config *config)
{
    return (char *)config + option->offset;
}

static inline const void *option_value(const struct option *option, const struct config *config)
{
    return (const char *)config + option->offset;
}

static inline bool option_is_text(const struct option *option)
{
    return option->type == OPTION_WORD || option->type == OPTION_PATH || option->type == OPTION_SECRET;
}

static inline bool option_is_list(const struct option *option)
{
    return option->type == OPTION_ADDRESSES || option->type == OPTION_MAP;
}

/* Sets the field, or adds to it if it is a list. Relative paths get `folder` in front, which is empty or ends
 * in a slash. On failure `cause` says what to write instead and `culprit` is the part of `text` at fault;
 * `cause` never quotes `text`. */
bool option_parse(const struct option *option, struct bytes text, struct bytes folder, struct config *config,
                  struct bytes *culprit, struct buffer *cause);

/* Appends the value as the INI file takes it. A secret is masked. */
void option_format(const struct option *option, const struct config *config, struct buffer *out);
