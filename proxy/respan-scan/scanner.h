/* One run: the parts of the keyspace, and the threads that each scan one part after another.
 *
 *     SCAN --> pace --> fetch and filter --> drop repeats --> the job
 *              rate.c   fetch.c              unique.c         job.h
 */
#pragma once

#include "respan-scan/flags.h"
#include "respan-scan/job.h"

#include <openssl/ssl.h>

enum scanner_outcome {
    SCANNER_COMPLETE,
    SCANNER_FAILED, /* and has said why */
    SCANNER_INTERRUPTED,
    SCANNER_READER_LEFT, /* as `head` does */
};

/* Gives the keys to the job, and finishes it. If there is something to resume, `resume` gets the value for
 * --cursor that covers every key which the job has not dealt with. */
enum scanner_outcome scanner_run(const struct flags *flags, SSL_CTX *tls, struct job *job,
                                 struct buffer *resume);
