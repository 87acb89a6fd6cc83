/* EXEC: runs a transaction's plan, one stage after another. */
#pragma once

#include "catalog/builtin.h"

/* Takes over the session's transaction, and ends its watches. */
handler exec_start;
