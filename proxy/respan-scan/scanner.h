/* One run: the parts of the keyspace, and the threads that each scan one part after another. */
#pragma once

#include "respan-scan/flags.h"

#include <openssl/ssl.h>

enum scanner_outcome {
    SCANNER_COMPLETE,
    SCANNER_FAILED, /* and has said why */
    SCANNER_INTERRUPTED,
    SCANNER_READER_LEFT, /* as `head` does */
};

/* Writes the keys to the console. Unless it completes, `resume` gets the value for --cursor that covers every
 * key which was not written. */
enum scanner_outcome scanner_run(const struct flags *flags, SSL_CTX *tls, struct buffer *resume);
