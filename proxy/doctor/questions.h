/* What the doctor asks every node, and the facts that several checks read from the answers. No I/O. */
#pragma once

#include "cluster/topology.h"
#include "doctor/visit.h"

/* A name that is not a key's, a library's or a script's, and fits no likely key pattern but "*". */
#define NO_SUCH_NAME "?respan-doctor?"

enum question {
    QUESTION_HELLO,
    QUESTION_INFO,
    QUESTION_NODES,
    QUESTION_ID,
    QUESTION_KEY,
    QUESTION_SCAN,
    QUESTION_COMMAND_COUNT,
    QUESTION_SETTINGS,
    QUESTION_USERS,
    QUESTION_DATABASE,
    QUESTION_COUNT /* the probes of the rights follow */
};

visit_script questions_write;

static inline struct resp_value answer_to(const struct visit *visit, enum question question)
{
    return visit_reply(visit, VISIT_ASKING, question);
}

/* Such as "7.0.15"; empty if the node does not say. */
struct bytes answer_version(const struct visit *visit);

/* The node's "cluster-databases", or 0 if it does not say. */
uint64_t answer_database_count(const struct visit *visit);

/* One reference to the node's view of the cluster, or NULL. */
struct topology *answer_view(const struct visit *visit);
