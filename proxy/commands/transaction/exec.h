/* EXEC: runs a transaction's agenda, one stage after another. */
#pragma once

#include "catalog/builtin.h"

/* Takes over the session's transaction, and ends its watches. */
handler execution_start;
