/* Checks that the nodes are alike in what clients see: versions, commands, settings and users. No I/O. */
#pragma once

#include "doctor/exam.h"

/* Appends one CONFIG GET for the settings that are compared. None of them is a secret. */
void differences_write_config_get(struct buffer *out);

void differences_check(struct exam *exam);
