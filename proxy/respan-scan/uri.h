/* The URIs that redis-cli takes after -u. No I/O. */
#pragma once

#include "respan-scan/flags.h"

/* Sets the server, the credentials, the database and TLS as far as `text` names them. */
bool uri_parse(struct bytes text, struct flags *flags);
