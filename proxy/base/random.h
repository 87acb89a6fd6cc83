/* Random numbers. Only random_secret is fit for secrets. */
#pragma once

#include <stdint.h>

uint64_t random_next(void);

/* Between three quarters and five quarters of `value`. */
int64_t random_jitter(int64_t value);

/* One that says nothing about any other. */
uint64_t random_secret(void);
