/* A client as CLIENT INFO and CLIENT LIST show it. */
#pragma once

#include "session/session.h"

/* Appends its line. */
void description_write(const struct session *session, struct buffer *out);

/* Returns `text`. A Unix socket is written as a server writes it, "path:0". */
const char *description_address(const struct session *session, bool far_end, char text[ADDRESS_TEXT_SIZE]);
