/* The CLIENT subcommands with which a client reads and sets its own state. */
#pragma once

#include "catalog/builtin.h"

handler clients_id, clients_getname, clients_setname, clients_setinfo, clients_reply, clients_no_evict;

/* Returns false after answering the request. */
bool clients_check_name(struct request *request, struct bytes name);

/* Replaces one of a session's texts; an empty one becomes NULL. */
void clients_set_text(char **field, struct bytes text);
