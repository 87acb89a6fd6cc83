/* The one list of the rights that the proxy's own user needs, and how each is tried. The manual is tested
 * against it. No I/O. */
#pragma once

#include "doctor/exam.h"

/* Appends a command for each right, in a form that does nothing. Returns how many. */
size_t rights_write_probes(struct buffer *out);

/* The proxy reads the command table in either of two ways. Appends the dearer one, if the other was refused.
 * Returns how many commands that is. */
size_t rights_write_second_probe(const struct visit *visit, struct buffer *out);

/* Reports on each right that is missing. `remedy` gets the lines that the output is to end with, if any. */
void rights_check(struct exam *exam, struct buffer *remedy);
