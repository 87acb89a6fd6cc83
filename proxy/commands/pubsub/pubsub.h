/* The commands that subscribe and unsubscribe. The proxy confirms each name itself, with the client's own
 * counts. */
#pragma once

#include "dispatch/builtins.h"

handler pubsub_subscribe, pubsub_unsubscribe;
