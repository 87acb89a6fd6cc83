/* INFO of every primary, told as one standalone primary's, with a section for the proxy. */
#pragma once

#include "catalog/builtin.h"

merger merge_info;
