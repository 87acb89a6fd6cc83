/* The job that writes each key to stdout, alone or with its columns. */
#pragma once

#include "respan-scan/flags.h"
#include "respan-scan/job.h"

/* `flags` must outlive the job. */
struct job *list_new(const struct flags *flags);
