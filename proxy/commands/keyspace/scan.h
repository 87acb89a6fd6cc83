/* SCAN, the collections' scans and PROXY SCAN: joins a worker's sessions to its scan engine. */
#pragma once

#include "catalog/builtin.h"

/* Each has the session to itself. For PROXY SCAN, a node has already allowed the client SCAN. */
handler scan_scan, scan_repeats, scan_collection, scan_proxy;
