/* The hash tag that a script's arguments name. No I/O. */
#pragma once

#include "paging/pattern.h"

enum {
    SCRIPT_TAG_BYTES = 1024
};

/* The start of a key, up to the end of its hash tag. */
struct script_tag {
    size_t length; /* 0 if there is none */
    char text[SCRIPT_TAG_BYTES];
};

/* The one hash tag that they name. The braces of JSON and the like are no tag. */
struct script_tag script_find_tag(const struct bytes *arguments, size_t count);

/* Or NO_ONE_SLOT. */
int script_tag_slot(const struct script_tag *tag);
