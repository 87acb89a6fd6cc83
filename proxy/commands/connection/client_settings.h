/* The CLIENT subcommands with which a client reads and sets its own state. */
#pragma once

#include "catalog/builtin.h"

handler client_settings_id, client_settings_getname, client_settings_setname, client_settings_setinfo,
    client_settings_reply, client_settings_no_evict, client_settings_no_touch;

/* Returns false after answering the request. */
bool client_settings_check_name(struct request *request, struct bytes name);

/* Replaces one of a session's texts; an empty one becomes NULL. */
void client_settings_set_text(char **field, struct bytes text);
