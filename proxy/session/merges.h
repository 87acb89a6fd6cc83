/* Ways to make one reply of every node's. Each reports a node that failed. */
#pragma once

#include "session/gather.h"

merger merge_least, merge_most; /* by an integer's value, or a list's length */
merger merge_longest;           /* the node that has something to tell */
merger merge_random;            /* any that is not null */
merger merge_joined;            /* every element; or, for a text, each node's under its name */
merger merge_totals;            /* names and values, with the integers added up */

/* For merges that walk a reply. Appends an aggregate's header, and returns its elements. */
struct bytes merge_open_aggregate(struct resp_value value, struct buffer *out);

/* Appends the next name of `pairs`, and takes its value. */
struct resp_value merge_take_pair(struct bytes *pairs, char name[HOST_SIZE], struct buffer *out);
