/* Where a script or function runs that declares no keys: on the node of its arguments' one hash tag, or else
 * on any. One that would search a single node, and pass that off as the whole cluster, is refused.
 *
 * No node redirects a command without keys, so a tag's node is first asked about a key with that tag. */
#pragma once

#include "paging/pattern.h"
#include "session/session.h"

extern struct feature keyless_feature;

struct placement {
    struct bytes error; /* for the client; empty if it may run */
    int slot;           /* or NO_ONE_SLOT */
    struct bytes tag;   /* that names the slot */
    bool uses_data;     /* else another node would do as well */
    bool tag_is_key;    /* else the slot is only the best guess */
    struct bytes guard; /* for a search, a command that its node runs only while it has the whole slot */
};

/* Sees to it that the request is answered. The placement is lent. */
typedef void placed(struct request *request, const struct args *args, const struct placement *placement);

static inline bool keyless_applies(const struct command *command, const struct args *args)
{
    return (command->traits & TRAITS_CODE) && bytes_equal(args->words[2], BYTES("0"));
}

/* Runs `then`, now or later, and holds the client's later requests meanwhile. `source` is the script of an
 * EVALSHA if only the caller can know it, and otherwise has no data. */
void keyless_place(struct request *request, const struct args *args, struct bytes source, placed *then);

/* Places it and sends it. */
handler keyless_run;
