/* The CLIENT subcommands that describe, close and unblock the proxy's clients, on every worker. */
#pragma once

#include "catalog/builtin.h"

handler client_list_show_own, client_list_show, client_list_kill, client_list_unblock;
