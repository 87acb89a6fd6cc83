/* KEYS: a whole iteration inside the proxy, as the proxy's own user, without repeats. */
#pragma once

#include "catalog/builtin.h"

/* It has the session to itself, and a node has already allowed the client KEYS. */
handler keys_run;
