/* The doctor's output: one line for each finding, whatever a node has said. No I/O. */
#pragma once

#include "base/buffer.h"
#include "config/config.h"

enum finding_kind {
    FINDING_OK,
    FINDING_NOTE,
    FINDING_SKIPPED, /* what could not be checked */
    FINDING_WARNING,
    FINDING_PROBLEM, /* something would not work */
    FINDING_KINDS
};

struct findings {
    const struct config *config;
    struct buffer *out;
    size_t counts[FINDING_KINDS];
};

/* Control bytes are escaped as in the log. */
void findings_add(struct findings *findings, enum finding_kind kind, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Adds the line that sums up, and returns whether there was no problem. */
bool findings_conclude(const struct findings *findings);

/* A part of a line. It is returned by value, so `f().text` serves as an argument of findings_add. */
struct phrase {
    char text[1024];
};

/* The beginning of a name or a value that a node gave. */
struct phrase phrase_of(struct bytes text);

/* The same of an error, which may echo what was sent: nothing of it if it holds a password of the settings.
 * It is not for text that a reader can guess, where the gap would give the password away. */
struct phrase findings_quote_error(const struct findings *findings, struct bytes text);

/* The first few of many names. A zeroed list is empty. */
struct name_list {
    size_t count;
    struct phrase first;
};

void name_list_add(struct name_list *list, const char *name);

/* "a, b, c and 5 more" */
struct phrase name_list_format(const struct name_list *list);
