/* Commands that the proxy answers by itself, as one server without cluster support would. */
#pragma once

#include "catalog/builtin.h"

handler local_ping, local_echo, local_time, local_role, local_quit, local_keyslot, local_no_cluster;
