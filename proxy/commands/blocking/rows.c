/* Commands that wait, and their kin. One that the nodes call blocking needs no row, unless it does more than
 * one slot can.
 */
#include "commands/blocking/multi_pop.h"
#include "commands/blocking/put_back.h"
#include "commands/blocking/wait.h"
#include "session/family.h"

#define POPPED "Across slots it needs the right to LPOP or RPOP, and causes extra keyspace events."
#define POLLED "Across slots it needs the right to ZPOPMIN or ZPOPMAX, and polls."
#define IN_TURN "Across slots it tries one key after another."

static const struct builtin rows[] = {
    {"blpop", WAY_PRIVATE, multi_pop_start, .note = POPPED},
    {"brpop", WAY_PRIVATE, multi_pop_start, .note = POPPED},
    {"blmpop", WAY_PRIVATE, multi_pop_start,
     .note = "Across slots it needs the right to LMPOP, and causes extra keyspace events."},
    {"bzpopmin", WAY_PRIVATE, multi_pop_start, .note = POLLED},
    {"bzpopmax", WAY_PRIVATE, multi_pop_start, .note = POLLED},
    {"bzmpop", WAY_PRIVATE, multi_pop_start, .note = "Across slots it needs the right to ZMPOP, and polls."},
    {"lmpop", WAY_SPLIT, multi_pop_start, .traits = TRAIT_ALONE, .note = IN_TURN},
    {"zmpop", WAY_SPLIT, multi_pop_start, .traits = TRAIT_ALONE, .note = IN_TURN},
    {"wait", WAY_PRIMARIES, wait_for_replicas, .traits = TRAIT_ALONE, .right = RIGHT("WAIT 0 0"),
     .note = "The answer is the lowest count among the nodes that took the client's writes."},
    {"waitaof", WAY_REFUSED, .note = "a node answers it for one connection, and clients share theirs"},
};

static struct feature *const features[] = {&multi_pop_feature, &put_back_feature, &wait_feature};

const struct family blocking_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
