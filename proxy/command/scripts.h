/* Makes the nodes' script caches look like one: a hash that a node lacks is sent again as
 * the script itself. */
#pragma once

#include "command/session.h"

/* For the call of an EVAL or EVALSHA. */
void scripts_prepare(struct call *call, const struct command *command, const struct args *args);

/* Notes a script that a client has sent but no node has yet accepted. */
void scripts_remember(struct service *service, struct bytes body);

/* Appends an EVALSHA as the EVAL that it stands for. Fails, appending nothing, if the script is unknown. */
bool scripts_expand(struct service *service, const struct args *args, struct buffer *out);

merger merge_script_load, merge_script_exists, merge_script_show, merge_script_flush;
