/* The commands that say who a client is and how it speaks: AUTH, HELLO and RESET. A node judges every
 * password. */
#pragma once

#include "catalog/builtin.h"

handler auth_auth, auth_hello, auth_reset;

/* The error for a command of a client that is not signed in. */
const char *auth_demand(const struct session *session);
