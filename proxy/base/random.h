/* Random numbers for jitter and sampling, not for secrets. */
#pragma once

#include <stdint.h>

uint64_t random_next(void);

/* Between three quarters and five quarters of `value`. */
int64_t random_jitter(int64_t value);
