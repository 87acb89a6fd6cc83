/* A request that is several calls at once. It keeps each reply until the last is in. */
#pragma once

#include "session/session.h"

struct part {
    struct slice reply;
    struct bytes rest; /* for the merge: elements not yet taken */
    struct node *node; /* if the call named one */
};

struct gather {
    merger *merge;
    handler *then; /* for a merge that hands the request on */
    size_t size;
    uint32_t count, pending, failures;
    uint32_t *part_of_key; /* room that gather_new was asked for */
    size_t key_count;
    struct part parts[];
};

/* Becomes the request's job. Exactly `count` calls must follow, and at least one. */
struct gather *gather_new(struct request *request, size_t count, size_t key_count, merger *merge);

/* The `done` of those calls. Each has the request as its context, and its part's number as its index. */
call_done gather_collect;

static inline struct resp_value gather_reply(const struct gather *gather, size_t part)
{
    return resp_read(gather->parts[part].reply.bytes);
}

/* If a part failed, appends an error and returns true. The error tells how far a write has got. */
bool gather_report_failure(const struct request *request, const struct gather *gather, struct buffer *out);

/* The sum of integers; and the first reply, where all should be the same. */
merger merge_sum, merge_first;
