/* A client as CLIENT INFO and CLIENT LIST show it. */
#pragma once

#include "session/session.h"

enum {
    CLIENT_FLAGS_SIZE = 10
};

/* Returns `text`: a letter for each flag, or "N". */
const char *client_info_flags(const struct session *session, char text[CLIENT_FLAGS_SIZE]);

/* Appends its line. */
void client_info_write(const struct session *session, struct buffer *out);

/* Returns `text`. A Unix socket is written as a server writes it, "path:0". */
const char *client_info_address(const struct session *session, bool far_end, char text[ADDRESS_TEXT_SIZE]);
