/* cross_slot_commands = copy: which commands it serves, and the checks that come before anything is copied.
 * All runs as the client's user. */
#pragma once

#include "session/session.h"

static inline bool copy_is_enabled(const struct session *session)
{
    return session->worker->config->proxy.cross_slot_commands == CROSS_SLOT_COMMANDS_COPY;
}

/* Whether the setting would serve this command, whose keys cross slots and whose row has no handler. */
bool copy_can_serve(const struct command *command, const struct args *args);

/* Serves such a command or refuses it. With the setting, the request needs its session to itself. */
handler copy_or_refuse;
