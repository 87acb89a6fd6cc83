/* Growable bytes on the heap, for work off the hot path. A zeroed buffer is empty and ready. */
#pragma once

#include "base/bytes.h"

#include <stdarg.h>

struct buffer {
    char *data;
    size_t length, capacity;
};

/* Returns room for `count` more bytes at the end. The caller adds what it used to `length`. */
char *buffer_reserve(struct buffer *buffer, size_t count);

void buffer_append(struct buffer *buffer, struct bytes bytes);
void buffer_insert(struct buffer *buffer, size_t offset, struct bytes bytes);
void buffer_printf(struct buffer *buffer, const char *format, ...) __attribute__((format(printf, 2, 3)));
void buffer_vprintf(struct buffer *buffer, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

/* Leaves the buffer empty and ready. */
void buffer_free(struct buffer *buffer);

/* Valid until the buffer next changes. */
static inline struct bytes buffer_bytes(const struct buffer *buffer)
{
    return (struct bytes){buffer->data ? buffer->data : "", buffer->length};
}
