/* FLUSHDB, which must not empty another database than its client means. */
#pragma once

#include "catalog/builtin.h"

handler flush_database;
