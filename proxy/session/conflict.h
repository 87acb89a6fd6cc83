/* Whether the order of two calls on one slot matters: whether they name a key in common. */
#pragma once

#include "cluster/call.h"

/* For a session's flow. It reads both payloads again, which is fine for the rare call that was overtaken. */
bool conflict_between(const struct call *earlier, const struct call *later);
