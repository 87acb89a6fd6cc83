/* The commands that subscribe and unsubscribe. The proxy confirms each name itself, with the client's own
 * counts. */
#pragma once

#include "catalog/builtin.h"

handler pubsub_subscribe, pubsub_unsubscribe;

/* PUBSUB NUMSUB and SHARDNUMSUB. */
merger merge_subscribers;
