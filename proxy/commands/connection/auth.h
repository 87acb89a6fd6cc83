/* The commands that say who a client is and how it speaks: AUTH, HELLO and RESET. A node judges every
 * password. */
#pragma once

#include "catalog/builtin.h"

#define ERROR_OPEN_ACCESS                                                                                 \
    "DENIED the cluster's default user has no password, so respan serves it on this machine only; set a " \
    "password, "                                                                                          \
    "or allow_open_access in [proxy]"

handler auth_auth, auth_hello, auth_reset;
