/* Which node has which slots, by PROXY NODES; whether that has changed during the run; and the slots that
 * --skip-unreachable leaves out. Safe from any thread. */
#pragma once

#include "cluster/slot.h"
#include "respan-scan/connection.h"

struct shards *shards_create(const struct flags *flags);
void shards_destroy(struct shards *shards);

/* Asks the proxy. Fails with the connection's `failure` set, and keeps what it knew. */
bool shards_read(struct shards *shards, struct connection *connection, bool retries);

/* Asks once, if the map is a second old. */
void shards_refresh(struct shards *shards, struct connection *connection);

/* Whether any slot has had two owners. */
bool shards_have_changed(struct shards *shards);

/* The address of the slot's owner, or nothing. Valid as long as `shards` is. */
struct bytes shards_node_of(struct shards *shards, unsigned slot);

/* With --skip-unreachable, leaves out the slots from `first` on that have an unreachable owner, up to `end`.
 * Returns the first that it did not. */
unsigned shards_skip(struct shards *shards, unsigned first, unsigned end);

/* With --skip-unreachable, if `reply` is the proxy's error about a node: leaves out the slot, and counts the
 * node as unreachable from now on. Returns whether it did. */
bool shards_excuse(struct shards *shards, unsigned slot, const redisReply *reply);

/* Names the nodes and slots that were left out, and adds the slots to `slots`. Only when no other thread
 * runs. */
void shards_tell_left_out(const struct shards *shards, struct slot_set *slots);
