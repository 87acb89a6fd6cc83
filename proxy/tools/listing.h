/* One run: the parts of the keyspace, and the threads that each scan one part after another. */
#pragma once

#include "tools/flags.h"

#include <openssl/ssl.h>

enum listing_outcome {
    LISTING_COMPLETE,
    LISTING_FAILED, /* and has said why */
    LISTING_INTERRUPTED,
    LISTING_READER_LEFT, /* as `head` does */
};

/* Writes the keys to the console. Unless it completes, `resume` gets the value for --cursor that covers every
 * key which was not written. */
enum listing_outcome listing_run(const struct flags *flags, SSL_CTX *tls, struct buffer *resume);
