/* PROXY: what an operator can ask of the proxy itself. */
#pragma once

#include "catalog/builtin.h"

handler proxy_help, proxy_primary, proxy_nodes, proxy_stats, proxy_config, proxy_reload, proxy_commands;
