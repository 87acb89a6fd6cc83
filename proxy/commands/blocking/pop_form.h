/* What the commands that pop from the first key with elements have in common, and how each is worded. No I/O.
 */
#pragma once

#include "catalog/catalog.h"

enum pop_kind {
    POP_NONE, /* it takes nothing away, or moves it to another key */
    POP_LEFT,
    POP_RIGHT,
    POP_SCORED,
};

/* It points into the command's words. */
struct pop_form {
    enum pop_kind kind;
    size_t first_key, key_count;
    const char *single;   /* the command that does the same to one key, and does not wait */
    bool counts_keys;     /* as LMPOP does. Then options follow the keys, and its reply names the key */
    struct bytes options; /* as they are on the wire */
    size_t option_count;
};

/* POP_NONE also if the keys cannot be found. The options are left for a node to check. */
struct pop_form pop_form_read(const struct command *command, const struct args *args);

/* Appends the command for one of the keys. */
void pop_form_write_single(const struct pop_form *form, struct bytes key, struct buffer *out);

/* Whether a node's reply to that holds an element. */
bool pop_form_has_popped(struct resp_value reply);

/* Appends the client's reply, given a node's that does. */
void pop_form_write_reply(const struct pop_form *form, struct bytes key, struct resp_value reply,
                          struct buffer *out);
