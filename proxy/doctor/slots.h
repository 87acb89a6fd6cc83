/* Checks that every slot has one owner, and that none is left open. No I/O. */
#pragma once

#include "doctor/exam.h"

/* `exam` must have a view. */
void slots_check(struct exam *exam);
