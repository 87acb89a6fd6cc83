/* Which keys a script that declares none can reach, as far as its text and arguments tell. No I/O.
 *
 * Nothing is run. Strings, arguments, `..` and variables with one value are worked out. Where the name of a
 * command or a pattern is anything else, it may be any of the arguments, or any string in the script. */
#pragma once

#include "commands/scripting/script_tag.h"

struct script_reach {
    bool is_known;         /* else the rest is a guess from the arguments */
    bool uses_data;        /* so it matters where it runs */
    bool searches;         /* it calls a command that sees all of one node's keys */
    bool tag_is_key;       /* else the braces may be part of a value */
    const char *too_wide;  /* the name of a search that the tag does not confine, or NULL */
    struct script_tag tag; /* that of a pattern in the code, or else the arguments' one */
};

/* What can be told of some code before its arguments are known. */
struct script_reading;

/* `function` has no data unless the source is a library. Both may go afterwards. Like script_reach, it takes
 * time in proportion to its input. */
struct script_reading *script_reading_new(struct bytes source, struct bytes function);
void script_reading_free(struct script_reading *reading);
size_t script_reading_size(const struct script_reading *reading);

/* `reading` is NULL if the code is unknown. */
struct script_reach script_reach(const struct script_reading *reading, const struct bytes *arguments,
                                 size_t count);
