/* Recognises the errors with which a node says that it did not run a command, and where to go instead. No
 * I/O. */
#pragma once

#include "cluster/topology.h"

enum redirect_kind {
    REDIRECT_NONE,
    REDIRECT_MOVED,
    REDIRECT_ASK,
    REDIRECT_HALF_MOVED, /* the keys are on two nodes */
    REDIRECT_LATER,      /* the node or the cluster is not ready */
};

struct redirect {
    enum redirect_kind kind;
    uint16_t slot;          /* for MOVED and ASK */
    struct address address; /* likewise; the host is empty if it is the answering node's */
};

/* `error` is one whole reply. A script can answer any error after it has written, so only a node's exact
 * words count. */
void redirect_parse(struct bytes error, struct redirect *out);
