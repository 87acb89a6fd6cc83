/* What the doctor has learned of the cluster. `discovery` fills it in, and the other checks read it. */
#pragma once

#include "doctor/findings.h"
#include "doctor/questions.h"

struct exam {
    const struct config *config;
    struct findings findings;
    struct topology *view;        /* the best that a seed gave, or NULL */
    const struct visit **of_node; /* for each node of `view`: where it has answered, or NULL */
    /* Those visits without the gaps. Without a view, the seeds that refuse only to show theirs. */
    const struct visit **answered;
    size_t answered_count;
    size_t refused_count; /* of the addresses that do not accept the proxy's user and password */
    bool has_databases;   /* numbered ones; `features` finds out */
};

/* Names the nodes of a list that was made from `answered`. */
static inline struct phrase exam_name_nodes(const struct exam *exam, const struct name_list *nodes)
{
    bool all = nodes->count == exam->answered_count && nodes->count > 1;
    return all ? (struct phrase){"every node that answered"} : name_list_format(nodes);
}
