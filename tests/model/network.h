/* Real scan engines as proxies of the simulated cluster, and a network that delays and reorders at random. */
#pragma once

#include "scan/scan.h"

enum {
    PROXIES = 3 /* the first two are workers of one process, and share a history */
};

void network_create(const struct scan_settings *settings);
void network_destroy(void);

struct scan_engine *network_engine(size_t proxy);

/* Makes the last proxy forget everything. None of its jobs may be running. */
void network_restart_proxy(void);

/* Lets one thing happen: a node runs commands, an answer arrives, or time passes. */
void network_step(void);

/* The largest COUNT that any node was sent. */
uint64_t network_largest_count(void);
