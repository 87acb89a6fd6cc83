/* --unique: the keys that were seen, as 127 bits of SHA-256 each, so that their length does not matter and
 * nobody can make two look alike. Safe from any thread. No I/O. */
#pragma once

#include "respan-scan/record.h"

/* It grows with the keys, up to `memory` bytes. */
struct unique *unique_create(uint64_t memory);
void unique_destroy(struct unique *unique);

/* Remembers the records, and takes out those that were seen before. Fails when it is full. */
bool unique_filter(struct unique *unique, struct record *records, size_t *count);
