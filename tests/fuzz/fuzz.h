/* What the libFuzzer targets share. Beyond not crashing, each states what must hold of any input. */
#pragma once

#include "base/bytes.h"

#undef NDEBUG
#include <assert.h>
#include <stdlib.h>

/* Each target defines this. */
static void check(struct bytes input);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    check((struct bytes){(const char *)data, size});
    return 0;
}

/* The first `length` bytes at a new address, where reading one more is caught. The caller frees them. */
static inline char *copy_of(struct bytes input, size_t length)
{
    char *copy = malloc(MAX_OF(length, 1));
    assert(copy);
    return memcpy(copy, input.data, length);
}
