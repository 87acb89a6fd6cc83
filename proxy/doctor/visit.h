/* One connection to each of many addresses, all at once. It sends what it is given for each stage, and keeps
 * the replies. */
#pragma once

#include "config/config.h"
#include "net/stream.h"
#include "resp/reply.h"
#include "resp/value.h"

/* In the order in which they happen. Each waits for the last to be answered, so a password goes only to
 * something that speaks RESP, and an AUTH is never behind another command. */
enum visit_stage {
    VISIT_WAITING,
    VISIT_DIALING,
    VISIT_GREETING,
    VISIT_SIGNING_IN,
    VISIT_ASKING,
    VISIT_ASKING_AGAIN,     /* in another form, what was refused */
    VISIT_TRYING_DATABASES, /* if there is more than one */
    VISIT_TRYING_ANONYMOUS, /* it signs in as anonymous_user; a refusal ends nothing */
    VISIT_DONE
};

struct visit {
    struct address address;
    char name[ADDRESS_TEXT_SIZE];
    char announced[HOST_SIZE]; /* another host that its certificate may be for, or empty */
    enum visit_stage stage;    /* the one at which it ended */
    const char *failure;       /* a static phrase if the connection failed; NULL if a reply ended the visit */
    bool timed_out;
    struct buffer replies[VISIT_DONE]; /* by stage */

    struct visits *visits;
    struct list in_visits;
    struct dial *dial;
    unsigned dials;
    struct stream stream;
    struct reply_framer framer;
    size_t awaited;
    struct timer deadline;
};

/* Appends the commands of the stage that the visit has come to, and returns how many. */
typedef size_t visit_script(const struct visit *visit, struct buffer *out);

struct visits {
    struct loop loop;
    const struct config *config;
    SSL_CTX *tls;
    visit_script *script;
    int64_t patience_us; /* for a visit, from its last dial */
    struct list waiting, begun;
    size_t under_way, most_at_once;
};

/* Fails only for want of file descriptors. */
bool visits_init(struct visits *visits, const struct config *config, SSL_CTX *tls, visit_script *script);

/* The one visit to `address`, for a node that announces the host `announced`. `visits` owns it. A new one
 * waits for visits_run. */
struct visit *visits_add(struct visits *visits, const struct address *address, const char *announced);

/* A new visit to where `earlier` went, which keeps its replies. */
struct visit *visits_repeat(struct visits *visits, const struct visit *earlier);

/* Returns when every visit has ended, and whether any was waiting. */
bool visits_run(struct visits *visits);

void visits_destroy(struct visits *visits);

/* A reply of that stage, or a value of type 0 if it did not come. */
struct resp_value visit_reply(const struct visit *visit, enum visit_stage stage, size_t index);
