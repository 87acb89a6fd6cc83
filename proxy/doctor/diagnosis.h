/* Why the proxy could not use one address, and what to do about it. No I/O. */
#pragma once

#include "doctor/exam.h"

enum ailment {
    AILMENT_NONE,
    AILMENT_UNREACHABLE,  /* nothing answers there, or no node does */
    AILMENT_TURNED_AWAY,  /* by TLS, or before the first command */
    AILMENT_NO_CLUSTER,   /* a server of another kind answers */
    AILMENT_REFUSED_USER, /* the proxy's user or password is wrong */
    AILMENT_HIDDEN_VIEW,  /* the user may not read the topology */
    AILMENT_OTHER
};

struct diagnosis {
    enum ailment ailment;
    struct phrase cause; /* follows the node's name, and ends with the next step if there is a sure one */
};

struct diagnosis diagnose(const struct exam *exam, const struct visit *visit);
