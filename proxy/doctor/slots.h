/* Checks that every slot has one owner, and that none is left open. */
#pragma once

#include "doctor/exam.h"

/* `exam` must have a view. It takes one more round of visits if anything seems wrong. */
void slots_check(struct exam *exam, struct visits *visits);
