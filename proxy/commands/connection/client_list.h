/* The CLIENT subcommands that describe, close and unblock the proxy's clients, on every worker. */
#pragma once

#include "catalog/builtin.h"

handler roster_info, roster_list, roster_kill, roster_unblock;
