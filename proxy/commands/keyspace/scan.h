/* SCAN, KEYS, the collections' scans and PROXY SCAN: joins a worker's sessions and links to
 * its scan engine. */
#pragma once

#include "catalog/builtin.h"

/* Each has the session to itself. A node has already allowed the client KEYS, and SCAN for PROXY SCAN. */
handler scan_scan, scan_keys, scan_collection, scan_proxy;
