/* CONFIG SET and CONFIG GET, where a cluster differs from one server. */
#pragma once

#include "catalog/builtin.h"

handler node_settings_set;
merger merge_config;
