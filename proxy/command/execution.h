/* EXEC: turns a queued transaction into stages, and runs them one after another.
 *
 * Usually there is one stage: MULTI, the commands and EXEC, sent to one slot as one call, which is atomic.
 * Commands that touch no data but that no node can run for the proxy, such as CLIENT SETNAME, follow as
 * steps. With cross_slot_transactions = split, a stage is one such call for each slot, and commands that see
 * the whole cluster's data are steps between stages. */
#pragma once

#include "command/builtins.h"

/* Takes over the session's transaction, and ends its watches. */
handler execution_start;
