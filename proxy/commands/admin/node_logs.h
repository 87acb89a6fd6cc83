/* Every node's SLOWLOG or COMMANDLOG as one. */
#pragma once

#include "catalog/builtin.h"

merger merge_slowlog;
