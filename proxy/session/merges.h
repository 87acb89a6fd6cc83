/* Ways to make one reply of every node's. Each reports a node that failed. */
#pragma once

#include "dispatch/builtins.h"

merger merge_least, merge_most; /* by an integer's value, or a list's length */
merger merge_longest;           /* the node that has something to tell */
merger merge_random;            /* any that is not null */
merger merge_kill;              /* OK if one node had a script to kill */
merger merge_joined;            /* every element; or, for a text, each node's under its name */
merger merge_totals;            /* names and values, with the integers added up */
merger merge_subscribers, merge_slowlog, merge_config;
