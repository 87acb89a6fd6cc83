/* SCAN, KEYS, the collections' scans and PROXY SCAN: joins a worker's sessions and links to
 * its scan engine. */
#pragma once

#include "dispatch/builtins.h"

struct fleet;
struct scan_service;
struct service;

struct scan_totals {
    uint64_t pages, repairs, narrowed;
};

/* What the workers' engines share. */
void scan_fleet_init(struct fleet *fleet);
void scan_fleet_destroy(struct fleet *fleet);

struct scan_service *scan_service_new(struct service *service);

/* Every session is gone by then, and the service's own calls are cancelled next. */
void scan_service_free(struct scan_service *scans);

struct scan_totals scan_service_totals(const struct scan_service *scans);

/* Each has the session to itself. A node has already allowed the client KEYS, and SCAN for PROXY SCAN. */
handler scan_scan, scan_keys, scan_collection, scan_proxy;
