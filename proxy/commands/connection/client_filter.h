/* Which clients a CLIENT LIST or CLIENT KILL means, read as the nodes' version reads it. No I/O.
 * A filter owns its memory, so any thread may apply it. */
#pragma once

#include "session/session.h"

enum {
    MAX_FILTERED_IDS = 1024
};

enum criterion {
    BY_ID,
    BY_TYPE,
    BY_ADDR,
    BY_LADDR,
    BY_USER,
    BY_SKIPME,
    BY_MAXAGE,
    BY_IDLE,
    BY_FLAGS,
    BY_NAME,
    BY_LIB_NAME,
    BY_LIB_VER,
    BY_DB,
    BY_CAPA,
    BY_IP,
    CRITERION_COUNT
};

struct condition {
    bool is_set;
    char *text;
    size_t length; /* of the text, which may hold a NUL */
    int64_t number;
    int64_t *ids;
    size_t id_count;
};

/* Zeroed, it passes every client. */
struct client_filter {
    struct condition conditions[CRITERION_COUNT][2]; /* the second is the form with NOT- */
    uint64_t asker;
};

/* Each of these two fills in a zeroed filter, or appends an error. */
void client_filter_read_list(struct client_filter *filter, const struct session *asker,
                             const struct args *args, struct buffer *error);
void client_filter_read_kill(struct client_filter *filter, const struct session *asker,
                             const struct args *args, struct buffer *error);

void client_filter_add_id(struct client_filter *filter, int64_t id);

/* Only a node knows which users and databases there are. If the filter names any, this appends a form of the
 * command that names them too, and means no client. */
void client_filter_write_probe(const struct client_filter *filter, struct bytes subcommand,
                               struct buffer *out);

bool client_filter_passes(const struct client_filter *filter, const struct session *session);

void client_filter_destroy(struct client_filter *filter);
