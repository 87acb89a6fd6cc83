/* The job of --report: takes a census of the keys, and writes it out at the end, however the run ended. */
#pragma once

#include "respan-scan/flags.h"
#include "respan-scan/job.h"

/* Returns NULL after saying why, if the file of --html cannot be written. `flags` must outlive the job. */
struct job *report_new(const struct flags *flags);
