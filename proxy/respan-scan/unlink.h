/* The job that removes keys, or with --dry-run counts them. It ends with the count on stdout. */
#pragma once

#include "respan-scan/flags.h"
#include "respan-scan/job.h"

/* `flags` must outlive the job. */
struct job *unlink_new(const struct flags *flags);
