/* Which keys a script that declares none can reach, as far as its text and arguments tell. No I/O.
 *
 * Nothing is run. Strings, arguments, `..` and variables with one value are worked out. Where the name of a
 * command or a pattern is anything else, it may be any of the arguments, or any string in the script. */
#pragma once

#include "paging/pattern.h"

struct script_run {
    struct bytes source;   /* no data if it is not known */
    struct bytes function; /* no data unless the source is a library */
    const struct bytes *arguments;
    size_t count;
    int slot; /* of the arguments' one hash tag, or NO_ONE_SLOT */
};

struct script_reach {
    bool is_known;        /* else the rest is a guess from the arguments */
    bool is_constant;     /* it would be the same with any arguments */
    bool uses_data;       /* so it matters where it runs */
    bool searches;        /* it calls a command that sees all of one node's keys */
    const char *too_wide; /* the name of such a command, if the tag does not confine it; or NULL */
};

struct script_reach script_reach(const struct script_run *run);

/* The index of an argument with the one hash tag that they name, or `count` if they name none or several.
 * The braces of JSON and the like are no tag. */
size_t script_find_tag(const struct bytes *arguments, size_t count);
